//! Block size constraints, errors and delays, produced by nbdkit's filters.

use std::fs;

use blkring::{ErrorKind, Request, Status};
use blkring_tests::conformance::{self, assert_holds, outcome, pattern};
use blkring_tests::nbd::Server;

use crate::{assert_fails, open, read, results};

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn block_size_constraints_are_obeyed() {
    let server = Server::nbdkit(&[
        "--filter=blocksize-policy",
        "memory",
        "16M",
        "blocksize-minimum=4096",
        "blocksize-preferred=8192",
        "blocksize-maximum=12288",
        "blocksize-error-policy=error",
    ]);
    let device = open(&server.uri());
    let limits = device.limits();
    let sizes = (limits.request_alignment, limits.optimal_alignment, limits.max_transfer);
    assert_eq!(sizes, (4096, 8192, 12288));
    conformance::run(&device);
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_server_with_few_commands_conforms() {
    let filters = ["--filter=nozero", "--filter=fua", "--filter=nocache", "--filter=noextents"];
    let server = Server::nbdkit(&[&filters[..], &["memory", "16M"]].concat());
    let device = open(&server.uri());
    assert_eq!((device.limits().max_write_zeroes, device.limits().native_fua), (0, false));
    conformance::random_comparison(&device, 3, 300);
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_last_partial_block_can_be_read() {
    let sizes = ["blocksize-minimum=512", "blocksize-preferred=512", "blocksize-maximum=1M"];
    let plugin = ["--filter=blocksize-policy", "data", "7*1000"];
    let server = Server::nbdkit(&[&plugin[..], &sizes].concat());
    assert_holds(&open(&server.uri()), 0, &[7; 1000]);
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_last_partial_block_is_never_dropped_silently() {
    for policy in ["blocksize-error-policy=allow", "blocksize-error-policy=error"] {
        let plugin = ["--filter=blocksize-policy", "data", "7*1000", "blocksize-minimum=512"];
        let server = Server::nbdkit(&[&plugin[..], &[policy]].concat());
        let device = open(&server.uri());
        assert_eq!(device.capacity(), 1000);
        let expected = if device.write_at(0, &[8; 1000]).is_ok() { 8 } else { 7 };
        let mut last = [0];
        match device.read_at(999, &mut last) {
            Ok(()) => assert_eq!(last, [expected]),
            Err(error) => assert!(policy.ends_with("=error"), "{error}"),
        }
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn server_errors_fail_one_request_each() {
    let directory = tempfile::tempdir().unwrap();
    let trigger = directory.path().join("trigger");
    let file = format!("error-file={}", trigger.display());
    for (protocol_option, name, kind, number) in [
        ("--newstyle", "error=EIO", ErrorKind::Io, 5),
        ("--newstyle", "error=ENOSPC", ErrorKind::NoSpace, 28),
        ("--no-sr", "error=EPERM", ErrorKind::PermissionDenied, 1),
        ("--no-sr", "error=ENOMEM", ErrorKind::OutOfMemory, 12),
    ] {
        let arguments =
            [protocol_option, "--filter=error", "memory", "1M", "error-rate=1", name, &file];
        let server = Server::nbdkit(&arguments);
        let device = open(&server.uri());
        let mut queue = device.queue(1).unwrap();
        fs::write(&trigger, "").unwrap();
        let write = Request::write(0, device.buffer(512).unwrap());
        for request in [read(&device, 0, 512), write, Request::write_zeroes(0, 512)] {
            let error = outcome(&mut queue, request).unwrap_err();
            assert_eq!((error.kind(), error.status()), (kind, Some(Status::Nbd(number))));
        }
        fs::remove_file(&trigger).unwrap();
        assert_eq!(outcome(&mut queue, read(&device, 0, 512)), Ok(0));
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_write_overtakes_a_slow_read_which_then_times_out() {
    let server = Server::nbdkit(&["--filter=delay", "memory", "1M", "delay-read=1000"]);
    let device = open(&server.uri_with("nbd", "", &["timeout=3s", "connect-timeout=60s"]));
    let mut queue = device.queue(2).unwrap();
    queue.submit(read(&device, 0, 512)).unwrap();
    let data = conformance::buffer_with(&device, &pattern(1, 512));
    assert_eq!(outcome(&mut queue, Request::write(512, data)), Ok(0));
    assert_eq!(results(&mut queue)[0].unwrap_err().kind(), ErrorKind::TimedOut);
    assert_fails(device.queue(1), "open the device again");
}
