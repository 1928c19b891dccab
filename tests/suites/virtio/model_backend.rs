//! Tests `vhost-user:` against the model, which needs no system package.
#![allow(unsafe_code, reason = "maps caller-owned memory with `Device::map`")]

use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;

use blkring::backend::Pages;
use blkring::{ErrorKind, Request};
use blkring_tests::conformance::{self, next_completion};
use blkring_tests::virtio_model::{Backend, BackendOptions, Geometry, Model};

use crate::workloads::{map_under_load, open_and_check_options, run_past_index_wrap};

#[track_caller]
fn assert_refused(uri: &str, kind: ErrorKind, message: &str) {
    let error = blkring::open(uri).unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(message), "{uri}: {error:?}");
}

#[test]
fn conforms_with_every_ring_format() {
    for (block, options, keys) in [
        (512, BackendOptions::FULL, "ring=packed&queue-size=4"),
        (4096, BackendOptions::FULL, "ring=packed&queue-size=1024&event-idx=off"),
        (512, BackendOptions::FULL, "ring=packed&queue-size=16&indirect=off"),
        (4096, BackendOptions::MINIMAL, "ring=split&queue-size=64"),
    ] {
        let backend =
            Backend::start(&Model::new(Geometry { block, ..Default::default() }), options);
        conformance::run(&open_and_check_options(&backend.uri(keys)));
    }
}

#[test]
fn a_packed_ring_survives_index_wraparound() {
    let backend = Backend::start(&Model::new(Geometry::default()), BackendOptions::FULL);
    run_past_index_wrap(&open_and_check_options(&backend.uri("ring=packed")));
}

/// The backend panics if its memory table is replaced while it has requests in flight.
#[test]
fn a_backend_with_only_a_memory_table_takes_eight_regions() {
    let backend = Backend::start(&Model::new(Geometry::default()), BackendOptions::MINIMAL);
    let device = blkring::open(backend.uri("ring=split")).unwrap();
    let regions: Vec<_> = (0..7).map(|_| device.region(4096).unwrap()).collect();
    let error = device.region(4096).unwrap_err();
    assert!(error.to_string().contains("supports only 8 memory regions"), "{error}");
    assert_eq!(device.memory_rules().max_mappings, 6);
    drop(regions);
    map_under_load(&device, 40);
}

#[test]
fn memory_must_lie_inside_its_file() {
    let backend = Backend::start(&Model::new(Geometry::default()), BackendOptions::FULL);
    let device = blkring::open(backend.uri("")).unwrap();
    let pages = Pages::new(8192, &device.memory_rules()).unwrap();
    let span = pages.span();
    let (memory, (file, _)) =
        (std::ptr::NonNull::slice_from_raw_parts(span.start, span.len), span.file.unwrap());
    for file in [None, Some((file.as_fd(), 4096)), Some((file.as_fd(), 1)), Some((file, u64::MAX))]
    {
        // SAFETY: `pages` outlives the call, and no mapping results because the call fails.
        let refusal = unsafe { device.map(memory, file) }.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::InvalidInput);
    }
    device.write_at(0, b"still there").unwrap();
}

#[test]
fn a_timed_out_buffer_is_held_until_the_backend_disconnects() {
    let model = Model::new(Geometry::default());
    let backend = Backend::start(&model, BackendOptions::FULL);
    let device = blkring::open(backend.uri("timeout=3s")).unwrap();
    let mut queue = device.queue(1).unwrap();
    queue.submit(Request::read(0, device.buffer(512).unwrap())).unwrap();
    model.lock().is_stalled = true;
    // After the time-out the driver disconnects, and can then no longer read the configuration
    // space.
    while device.property("write-cache").is_some() {
        assert!(!queue.wait(std::time::Duration::from_millis(20)));
    }
    assert!(!queue.poll());
    model.lock().disk.bytes.fill(5);
    model.lock().is_stalled = false;
    let read = next_completion(&mut queue);
    assert_eq!(read.result.unwrap_err().kind(), ErrorKind::TimedOut);
    assert!(read.bytes().is_none_or(|bytes| bytes == [5; 512]), "the buffer came back early");
    assert!(device.flush().is_err());
}

#[test]
fn live_buffers_do_not_keep_the_connection_open() {
    let backend = Backend::start(&Model::new(Geometry::default()), BackendOptions::FULL);
    let old = blkring::open(backend.uri("")).unwrap().buffer(512).unwrap();
    let device = blkring::open(backend.uri("")).unwrap();
    let result = device.execute(Request::write(0, old)).unwrap().result;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::ForeignBuffer);
}

#[test]
fn malformed_replies_and_refusals_fail_the_open() {
    fn bytes(words: &'static [u32]) -> &'static [u8] {
        zerocopy::IntoBytes::as_bytes(words)
    }
    for (reply_override, kind, message) in [
        ((1, bytes(&[2, 5, 8, 0, 0])), ErrorKind::Protocol, "does not match the request"),
        ((1, bytes(&[1, 1, 8, 0, 0])), ErrorKind::Protocol, "does not match the request"),
        ((1, bytes(&[1, 5, u32::MAX])), ErrorKind::Protocol, "does not match the request"),
        ((1, bytes(&[1, 5, 8, 0, 1])), ErrorKind::Unsupported, "not a block device"),
        ((15, bytes(&[15, 5, 8, 1, 0])), ErrorKind::Unsupported, "not a block device"),
        ((24, bytes(&[24, 5, 0])), ErrorKind::Io, "refused"),
        ((37, bytes(&[37, 5, 8, 1, 0])), ErrorKind::Io, "refused"),
        ((12, bytes(&[12, 5, 8, 1, 0])), ErrorKind::Io, "refused"),
    ] {
        let options =
            BackendOptions { reply_override: Some(reply_override), ..BackendOptions::FULL };
        assert_refused(
            &Backend::start(&Model::new(Geometry::default()), options).uri(""),
            kind,
            message,
        );
    }
}

#[test]
fn every_exchange_has_a_deadline() {
    let silent_at =
        [1, 15, 17, 36, 3, 2, 24, 37, 8, 10, 9, 13, 12, 18].map(|request| (request, &[][..]));
    std::thread::scope(|scope| {
        for reply_override in silent_at.into_iter().chain([(24, &[24, 0, 0, 0, 5][..])]) {
            scope.spawn(move || {
                let options =
                    BackendOptions { reply_override: Some(reply_override), ..BackendOptions::FULL };
                let backend = Backend::start(&Model::new(Geometry::default()), options);
                assert_refused(
                    &backend.uri("timeout=300ms"),
                    ErrorKind::TimedOut,
                    "timed out waiting for the vhost-user backend",
                );
            });
        }
    });
}

#[test]
fn bad_uris_are_refused_with_the_reason() {
    use ErrorKind::{Gone, InvalidInput, NotFound, Unsupported};
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("nothing");
    let uri = |scheme, keys| format!("{scheme}:{}{keys}", path.display());
    assert_refused(&uri("vhost-user", ""), NotFound, "nothing");
    assert_refused(&uri("vhost-vdpa", ""), NotFound, "nothing");
    assert_refused(&uri("vhost-user", "?queue-size=100"), InvalidInput, "power of two");
    assert_refused(&uri("vhost-user", "?queue-size=1M"), InvalidInput, "too large");
    assert_refused(&uri("vhost-user", "?queues=0"), InvalidInput, "from 1 to 128");
    assert_refused(&uri("vhost-user", "?ring=round"), InvalidInput, "split or packed");
    assert_refused(&uri("vhost-vdpa", "?mem-slots=off"), InvalidInput, "unknown key");
    assert_refused("virtio-pci:nowhere", InvalidInput, "nowhere");
    drop(UnixListener::bind(&path).unwrap());
    assert_refused(&uri("vhost-user", ""), Gone, "no backend listens");
    std::fs::remove_file(&path).and_then(|()| std::fs::write(&path, b"a plain file")).unwrap();
    assert_refused(&uri("vhost-vdpa", ""), InvalidInput, "not a vhost-vdpa device");

    let mut split_only = Geometry::default();
    split_only.features &= !blkring_tests::virtio_model::feature::PACKED;
    let backend = Backend::start(&Model::new(split_only), BackendOptions::FULL);
    assert_refused(&backend.uri("ring=packed"), Unsupported, "packed");
}
