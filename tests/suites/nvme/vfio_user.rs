//! `nvme-vfio-user:` against the model, served by the `vfio_user` crate.

use std::os::unix::net::UnixStream;

use blkring::{ErrorKind, Request};
use blkring_tests::conformance::{self, assert_holds, outcome};
use blkring_tests::nvme_model::{Config, Server};

use crate::device::two_namespaces;
use crate::fixture::{CheckedModel, kind};

/// Returns how many doorbell writes went through the socket.
fn run_conformance(config: Config) -> u64 {
    let model = CheckedModel::new(config);
    let server = Server::start(&model);
    let device = blkring::open(server.uri()).unwrap();
    assert_eq!(device.driver(), "nvme-vfio-user");
    conformance::run(&device);
    assert!(model.lock().stats.msix_enabled);
    drop(device);
    // This server closes the socket a moment before it unmaps the memory.
    conformance::eventually(|| model.lock().mapped_regions() == 0);
    let model = model.lock();
    assert_eq!((model.stats.shutdowns, model.stats.msix_enabled), (1, false));
    model.stats.sq_doorbells
}

#[test]
fn conformance_with_mapped_doorbells() {
    assert_eq!(
        run_conformance(Config { mapped_doorbells: true, sgls: true, ..Config::default() }),
        0
    );
}

#[test]
fn conformance_with_doorbells_by_message() {
    assert_ne!(run_conformance(Config { shadow_doorbells: true, ..Config::default() }), 0);
}

#[test]
fn a_buffer_that_outlives_its_device_does_not_keep_the_server_busy() {
    let model = CheckedModel::new(Config::default());
    let server = Server::start(&model);
    let device = blkring::open(server.uri()).unwrap();
    device.write_at(5, b"kept").unwrap();
    let old = device.buffer(512).unwrap();
    drop(device);

    // SPDK's tools name the socket's directory.
    let device =
        blkring::Uri::new("nvme-vfio-user", server.socket().parent().unwrap()).open().unwrap();
    assert_holds(&device, 5, b"kept");
    let foreign = outcome(&mut device.queue(1).unwrap(), Request::read(0, old));
    assert_eq!(kind(foreign), Some(ErrorKind::ForeignBuffer));
}

#[test]
fn two_uris_share_one_connection() {
    let model = two_namespaces();
    let server = Server::start(&model);
    let devices = ["?nsid=2", "?nsid=5"].map(|keys| blkring::open(server.uri() + keys).unwrap());
    assert_eq!(devices.each_ref().map(|device| device.capacity()), [64 * 512, 128 * 512]);
    devices.iter().for_each(|device| assert_holds(device, 0, &[0; 512]));
}

#[test]
fn a_busy_server_and_bad_uris_give_one_line_errors() {
    let model = CheckedModel::new(Config::default());
    let server = Server::start(&model);
    let _other_client = UnixStream::connect(server.socket()).unwrap();
    let cases = [
        (server.uri() + "?timeout=50ms", "does not answer; it may be serving another client"),
        (server.uri() + "?nsid=one", "nsid: "),
        (server.uri() + "?nsdi=1", "the nearest is \"nsid\""),
        (server.uri() + "-missing", "No such file or directory"),
        ("nvme-vfio-user:".into(), "name the server's socket"),
    ];
    for (uri, cause) in cases {
        let message = blkring::open(uri).unwrap_err().to_string();
        assert!(message.contains(cause) && !message.contains('\n'), "{message}");
    }
}

/// SPDK registers no other mapping with the drives behind it.
#[test]
fn every_mapping_is_a_multiple_of_2_mib() {
    let model = CheckedModel::new(Config::default());
    let server = Server::start(&model);
    let device = blkring::open(server.uri()).unwrap();
    let _memory = (device.region(1), device.buffers(33, 65_536), device.buffer(17 << 20));
    let [multiples, others] = model.lock().stats.dma_maps;
    assert!(multiples >= 4 && others == 0, "{others} of the mappings are not");
}
