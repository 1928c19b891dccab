//! Layers: their interface, the two that blkring ships, and memory that several devices accept.

mod crypt;
mod engine;
mod guest;
mod interface;
mod memory;
#[path = "../../../examples/mirror.rs"]
#[expect(dead_code, reason = "its main would take the test harness's arguments for a URI")]
mod mirror;
#[path = "../../../examples/slice.rs"]
#[expect(dead_code, reason = "the example's own test runs its main")]
mod slice;
#[path = "../../../examples/storage_engine/main.rs"]
#[expect(dead_code, reason = "the example's own test runs its main")]
mod storage_engine;
mod stripe;

use std::fs;

use blkring::{Device, ErrorKind, Uri};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;

/// A directory for images and key files.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Creates a file that holds `bytes`, and returns its path.
    fn with(&self, name: &str, bytes: &[u8]) -> String {
        let path = self.0.path().join(name);
        fs::write(&path, bytes).unwrap();
        path.into_os_string().into_string().unwrap()
    }

    /// Creates a sparse file, and returns its path.
    fn image(&self, name: &str, size_bytes: u64) -> String {
        let path = self.with(name, &[]);
        fs::File::options().write(true).open(&path).unwrap().set_len(size_bytes).unwrap();
        path
    }
}

/// The URI of a layer on `devices`.
fn stacked(scheme: &str, devices: &[&str]) -> Uri {
    devices.iter().fold(Uri::new(scheme, ""), |uri, device| uri.with("device", device))
}

#[track_caller]
fn assert_refused(outcome: blkring::Result<Device>, kind: ErrorKind, cause: &str) {
    let error = outcome.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(cause), "{error:?}");
}
