//! Tests of the `file:` backend on regular files and block devices, and of `nvme-uring:`.

mod block_devices;
mod end_of_file;
mod frozen;
mod holes;
mod io_uring;
mod kernel;
mod kernel_limits;
mod old_kernels;
mod opening;
mod restricted;
mod stable_pages;
mod without_fallocate;
mod writeback;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use blkring::{Device, Uri};
use blkring_tests::allocations::Counting;
use blkring_tests::conformance::{self, AREA_BYTES};
use tempfile::NamedTempFile;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// URI keys for io_uring and for the `pread` fallback, each with buffered and with direct I/O.
const MODES: [&str; 4] = ["direct=off", "direct=on", "io-uring=off", "io-uring=off&direct=on"];

/// A temporary file in the build directory, because /tmp may not support O_DIRECT.
struct TestFile(NamedTempFile);

impl TestFile {
    fn sparse(len: u64) -> Self {
        let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        file.as_file().set_len(len).unwrap();
        Self(file)
    }

    fn with_contents(bytes: &[u8]) -> Self {
        let this = Self::sparse(0);
        this.file().write_all_at(bytes, 0).unwrap();
        this
    }

    fn file(&self) -> &File {
        self.0.as_file()
    }

    fn contents(&self) -> Vec<u8> {
        std::fs::read(self.0.path()).unwrap()
    }

    fn open(&self, keys: &str) -> Device {
        uri(self.0.path(), keys).open().unwrap()
    }
}

fn uri(path: impl AsRef<Path>, keys: &str) -> Uri {
    let pairs = keys.split('&').filter_map(|pair| pair.split_once('='));
    pairs.fold(Uri::new("file", path.as_ref()), |uri, (key, value)| uri.with(key, value))
}

fn run_conformance(keys: &str) {
    let test_file = TestFile::sparse(2 * AREA_BYTES);
    let device = test_file.open(keys);
    conformance::run(&device);
    conformance::assert_holds(&device, 0, &test_file.contents());
    conformance::read_only(&test_file.open(&format!("{keys}&read-only=on")));
}

#[test]
fn a_buffered_file_conforms() {
    run_conformance("direct=off");
}

#[test]
fn a_direct_file_conforms() {
    run_conformance("direct=on");
}

#[test]
fn a_file_conforms_without_registered_buffers() {
    run_conformance("pin=off");
}

#[test]
fn a_direct_file_conforms_without_io_uring() {
    run_conformance("io-uring=off&direct=on");
}

#[test]
fn a_file_with_a_timeout_conforms_with_and_without_io_uring() {
    run_conformance("timeout=100s");
    run_conformance("timeout=100s&io-uring=off");
    let error = uri(TestFile::sparse(0).0.path(), "timeout=0").open().unwrap_err();
    assert!(error.to_string().contains("timeout: it cannot be zero"), "{error}");
}

#[test]
fn a_memfd_conforms() {
    let fd = rustix::fs::memfd_create("disk", rustix::fs::MemfdFlags::CLOEXEC).unwrap();
    rustix::fs::ftruncate(&fd, AREA_BYTES).unwrap();
    conformance::run(&Uri::from_fd("file", fd).open().unwrap());
}
