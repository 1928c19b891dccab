//! Which paths and descriptors can be opened, and the errors for those that cannot.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use blkring::{ErrorKind, Uri, Value};
use blkring_tests::conformance::{self, assert_holds, pattern};
use rustix::fs::{CWD, Mode, mkfifoat};

use crate::{TestFile, uri};

#[test]
fn other_file_types_are_refused_and_named() {
    let directory = tempfile::tempdir().unwrap();
    let (pipe, socket) = (directory.path().join("pipe"), directory.path().join("socket"));
    mkfifoat(CWD, &pipe, Mode::RUSR | Mode::WUSR).unwrap();
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    for (path, cause) in [
        (directory.path(), "it is a directory"),
        (&pipe, "it is a pipe"),
        (&socket, "it is a socket; name its protocol"),
        ("/dev/null".as_ref(), "it is a character device"),
        (&directory.path().join("missing"), "No such file"),
    ] {
        for keys in ["", "read-only=on"] {
            let message = uri(path, keys).open().unwrap_err().to_string();
            assert!(message.contains(cause) && !message.contains('\n'), "{message}");
        }
    }
    let (reader, _writer) = std::io::pipe().unwrap();
    let error = Uri::from_fd("file", reader.into()).open().unwrap_err();
    assert!(error.to_string().contains("it is a pipe"), "{error}");
}

#[test]
fn nvme_uring_refuses_what_is_not_a_namespace() {
    let test_file = TestFile::sparse(4096);
    for path in [test_file.0.path(), "/dev/null".as_ref()] {
        let error = Uri::new("nvme-uring", path).open().unwrap_err();
        assert!(error.to_string().ends_with("such as /dev/ng0n1"), "{error}");
    }
}

#[test]
fn a_descriptors_open_flags_are_honoured() {
    let data = pattern(1, 8 << 20);
    let test_file = TestFile::with_contents(&data);
    let flags = libc::O_DIRECT | libc::O_NONBLOCK;
    let file = File::options().read(true).custom_flags(flags).open(test_file.0.path()).unwrap();
    let device = Uri::from_fd("file", file.into()).open().unwrap();
    assert_eq!(device.property("direct"), Some(Value::Bool(true)));
    assert_holds(&device, 0, &data);
    conformance::read_only(&device);

    let appending = File::options().read(true).append(true).open(test_file.0.path()).unwrap();
    let error = Uri::from_fd("file", appending.into()).open().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}

#[test]
fn the_direct_alignment_is_the_smallest_that_the_kernel_accepts() {
    let test_file = TestFile::with_contents(&pattern(2, 1 << 20));
    let device = test_file.open("direct=on");
    let alignment = device.limits().request_alignment as usize;
    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(test_file.0.path());
    let (file, mut buffer) = (file.unwrap(), device.buffer(1 << 16).unwrap());
    let mut accepts = |unit: usize| file.read_at(&mut buffer[unit..][..unit], unit as u64).is_ok();
    assert!(accepts(alignment));
    // Some file systems accept any alignment, because they fall back to buffered I/O.
    assert!(!accepts(alignment / 2) || accepts(1), "{alignment} is larger than necessary");
    assert_eq!(test_file.open("").limits().request_alignment, 1);
}

#[test]
fn the_fallback_reports_its_driver_name_and_reason() {
    let device = TestFile::sparse(0).open("io-uring=off");
    assert_eq!(device.driver(), "pread");
    assert_eq!(device.property("fallback"), Some("io-uring=off was given".into()));
    assert!(!device.supports_poll_queues());
}
