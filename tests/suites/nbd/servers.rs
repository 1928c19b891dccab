//! The conformance suite and basic operations against each real server, without TLS.

use std::os::unix::fs::FileExt;

use blkring::nbd::list_exports;
use blkring::{ErrorKind, Request, Uri};
use blkring_tests::conformance::{self, assert_holds, assert_same, buffer_with, outcome, pattern};
use blkring_tests::nbd::{Listen, Server};

use crate::{assert_fails, image, is_on, open, read, results};

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn nbdkit_conforms_over_unix_and_tcp() {
    for listen in [Listen::Unix, Listen::Tcp] {
        let server = Server::activate(listen, "nbdkit", &["memory", "16M"]);
        let device = open(&server.uri());
        assert!(is_on(&device, "structured-replies") && is_on(&device, "can-block-status"));
        conformance::run(&device);
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn nbdkit_conforms_with_each_older_protocol_version() {
    for protocol_option in ["--no-sr", "--mask-handshake=0", "--mask-handshake=2"] {
        let server = Server::nbdkit(&[protocol_option, "memory", "16M"]);
        let device = open(&server.uri());
        assert!(!is_on(&device, "structured-replies"), "{protocol_option}");
        conformance::random_comparison(&device, 2, 300);
    }

    // With the oldstyle handshake, nbdkit 1.32 refuses the flush and zero commands it advertises.
    let server = Server::nbdkit(&["--oldstyle", "memory", "16M"]);
    let (device, data) = (open(&server.uri()), pattern(4, 1 << 20));
    device.write_at(3, &data).unwrap();
    assert_holds(&device, 3, &data);
    assert_fails(blkring::open(server.uri_with("nbd", "disk", &[])), "no export names");
}

#[test]
#[ignore = "needs qemu-nbd; run tests/run"]
fn qemu_nbd_conforms() {
    let image = image(16 << 20);
    let server = Server::qemu_nbd(image.path(), &["--discard=unmap", "--cache=unsafe"]);
    let device = open(&server.uri());
    assert_eq!(is_on(&device, "extended-headers"), Server::qemu_nbd_has_extended_headers());
    conformance::run(&device);

    let mut found = [0; 5];
    device.write_at(77, b"hello").unwrap();
    image.as_file().read_exact_at(&mut found, 77).unwrap();
    assert_eq!(&found, b"hello");
}

#[test]
#[ignore = "needs nbd-server; run tests/run"]
fn nbd_server_conforms() {
    let image = image(16 << 20);
    let server = Server::nbd_server(image.path(), None);
    conformance::run(&open(&server.uri_with("nbd", "disk", &[])));
    assert_eq!(list_exports(&Uri::parse(server.uri()).unwrap()).unwrap()[0].name, "disk");
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_read_only_export_refuses_changes() {
    let server = Server::nbdkit(&["--readonly", "pattern", "16M"]);
    conformance::read_only(&open(&server.uri()));
}

#[test]
#[ignore = "needs nbdkit and IPv6 on loopback; run tests/run"]
fn brackets_are_not_part_of_the_host() {
    let server = Server::activate(Listen::Tcp6, "nbdkit", &["data", "1 2 3"]);
    assert!(server.uri().starts_with("nbd://[::1]:"));
    assert_holds(&open(&server.uri()), 0, &[1, 2, 3]);
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_host_name_is_resolved_and_a_refusal_names_the_server() {
    let mut server = Server::activate(Listen::Tcp, "nbdkit", &["data", "1 2 3"]);
    let uri = format!("nbd://localhost:{}", server.address().port());
    assert_holds(&open(&uri), 0, &[1, 2, 3]);
    server.kill();
    let error = blkring::open(&uri).unwrap_err();
    assert_eq!(error.errno(), libc::ECONNREFUSED, "{error}");
    assert!(error.to_string().contains("cannot connect to localhost:"), "{error}");
}

#[test]
#[ignore = "needs qemu-nbd; run tests/run"]
fn exports_are_listed_and_chosen_by_name() {
    let image = image(3 << 20);
    let options = ["--export-name=a disk/é", "--description=spare", "--read-only"];
    let server = Server::qemu_nbd(image.path(), &options);
    let [listing] = &list_exports(&Uri::parse(server.uri()).unwrap()).unwrap()[..] else {
        panic!()
    };
    assert_eq!((&*listing.name, &*listing.description), ("a disk/é", "spare"));
    let export = listing.export.unwrap();
    assert_eq!((export.size_bytes, export.is_read_only()), (3 << 20, true));

    let device = open(&server.uri_with("nbd", "a%20disk/é", &[]));
    assert_eq!(device.property("export-description"), Some("spare".into()));
    let error = blkring::open(server.uri_with("nbd", "other", &[])).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotFound);
    assert!(error.to_string().contains("'other' not present"), "{error}");
}

#[test]
#[ignore = "needs nbdkit and qemu-nbd; run tests/run"]
fn extents_distinguish_holes_from_data() {
    let image = image(6 << 30);
    let nbdkit = Server::nbdkit(&["memory", "6G"]);
    for server in [nbdkit, Server::qemu_nbd(image.path(), &[])] {
        let device = open(&server.uri());
        device.write_at(5 << 30, &pattern(1, 1 << 20)).unwrap();
        let (mut offset, mut data) = (0, Vec::new());
        for extent in device.extents(0, 6 << 30).map(Result::unwrap) {
            data.extend((!extent.zero).then_some((offset, extent.len, extent.allocated)));
            offset += extent.len;
        }
        assert_eq!((offset, &data[..]), (6 << 30, &[(5 << 30, 1 << 20, true)][..]));
    }
}

/// A single-threaded server reads no requests while it is blocked sending a reply.
#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_large_read_then_large_writes_do_not_deadlock() {
    const BYTES: usize = 16 << 20;
    let server = Server::nbdkit(&["--threads=1", "--filter=noparallel", "memory", "64M"]);
    let (device, data) = (open(&server.uri()), pattern(3, BYTES));
    let mut queue = device.queue(4).unwrap();
    queue.submit(read(&device, 0, BYTES)).unwrap();
    for offset in [BYTES as u64, 2 * BYTES as u64] {
        queue.submit(Request::write(offset, buffer_with(&device, &data))).unwrap();
    }
    assert_eq!(results(&mut queue), [Ok(0); 3]);
    let completion = conformance::complete(&mut queue, read(&device, 2 * BYTES as u64, BYTES));
    assert_same(completion.bytes().unwrap(), &data, "the second write");
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn each_queue_has_a_connection_if_the_server_allows() {
    let server = Server::nbdkit(&["--filter=limit", "memory", "1M", "limit=3"]);
    let device = open(&server.uri());
    let mut queues: Vec<_> = (0..3).map(|_| device.queue(1).unwrap()).collect();
    queues.iter_mut().for_each(|queue| assert_eq!(outcome(queue, read(&device, 0, 9)), Ok(0)));
    assert_fails(device.queue(1), "closed the connection");

    let server =
        Server::nbdkit(&["--filter=multi-conn", "memory", "1M", "multi-conn-mode=disable"]);
    let device = open(&server.uri());
    let queue = device.queue(1).unwrap();
    assert_fails(device.queue(1), "does not allow several connections");
    drop(queue);
    device.queue(1).unwrap();
}
