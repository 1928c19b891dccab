//! Typed I/O requests.

use blkring::nvme::spec::io;
use blkring::nvme::{self, Checks, request};
use blkring::{Device, ErrorKind, Flags, Request};
use blkring_tests::conformance::{buffer_with, complete, outcome, pattern};
use blkring_tests::nvme_commands::{self as checks, failure};
use blkring_tests::nvme_model::Config;

use crate::fixture::{CheckedModel, Fixture, Queue};
use crate::metadata::config;

fn plain() -> Config {
    config(9, 0, false, 0, 0)
}

/// A valid request of each kind on a namespace without metadata. The last four modify it.
fn one_of_each(device: &Device) -> [Request; 8] {
    let (buffer, ranges) = (|| device.buffer(4096).unwrap(), [0..4096, 8192..12288]);
    [
        request::compare(0, buffer()),
        request::verify(0, 4096),
        request::placement_status(buffer()),
        request::read_with_metadata(0, buffer(), Checks::STANDARD),
        request::write_with_metadata(0, buffer(), Checks::STANDARD),
        request::write_placed(0, buffer(), 1),
        request::copy(&ranges, 1 << 20, buffer()),
        request::discard(&ranges, buffer()),
    ]
}

#[test]
fn compare_verify_copy_and_discard_with_prps_and_with_sgls() {
    for sgls in [false, true] {
        let model = CheckedModel::new(Config { sgls, ..plain() });
        model.lock().faults.fetches_all_ranges = true;
        let device = model.open("").unwrap();
        checks::compare_and_verify(&device);
        checks::copy(&device);
        checks::discard_of_many_ranges(&device);
    }
}

#[test]
fn a_placed_write_carries_its_identifier_and_its_metadata() {
    let model = CheckedModel::new(config(9, 16, true, 1, 0));
    let device = model.open("").unwrap();
    let queue = &mut device.queue(1).unwrap();
    let status = complete(queue, request::placement_status(device.buffer(4096).unwrap()));
    let status = status.try_into_buffer().unwrap();
    let ids: Vec<_> = request::placements(&status).map(|placement| placement.pid.get()).collect();
    assert_eq!(ids, [0, 1, 0x8002]);
    assert_eq!(request::placements(&status[..16 + 32 + 31]).count(), 1);

    let data = pattern(1, 8192);
    let write = request::write_placed(4096, buffer_with(&device, &data), ids[2]);
    assert_eq!(outcome(queue, write.flags(Flags::FUA)), Ok(0));
    let command = model.lock().stats.last_io;
    assert_eq!((command.cdw12.get() >> 20 & 0xf, command.cdw13.get()), (2, 0x8002 << 16));
    assert!(command.opcode == io::WRITE && command.cdw12.get() & io::FUA != 0);
    let read = complete(queue, Request::read(4096, device.buffer(8192).unwrap()));
    assert_eq!(*read.try_into_buffer().unwrap(), data);
}

#[test]
fn a_read_only_device_refuses_the_requests_that_modify() {
    let model = CheckedModel::new(plain());
    let device = model.open("read-only=on").unwrap();
    let queue = &mut device.queue(1).unwrap();
    let found = one_of_each(&device).map(|request| failure(queue, request));
    assert_eq!(found[..4], [None; 4]);
    assert_eq!(found[4..], [Some(ErrorKind::ReadOnly); 4]);
    assert_eq!(model.lock().stats.io_commands, 4);
}

#[test]
fn other_drivers_and_layers_refuse_every_typed_request() {
    let server = blkring_tests::nvme_model::Server::start(&CheckedModel::new(plain()));
    let stripe =
        blkring::Uri::new("stripe", "").with("device", server.uri()).with("device", "mem:?size=8M");
    for device in [blkring::open("mem:"), blkring::open("null:"), stripe.open()].map(Result::unwrap)
    {
        let queue = &mut device.queue(1).unwrap();
        let found = one_of_each(&device).map(|request| failure(queue, request));
        assert_eq!(found, [Some(ErrorKind::Unsupported); 8], "{device:?}");
        assert!(nvme::namespace(&device).is_none() && nvme::Admin::of(&device).is_none());
    }
}

#[test]
fn a_command_that_the_controller_lacks_is_refused_by_name() {
    let model = CheckedModel::new(Config { oncs: 0, placement: false, ..plain() });
    let device = model.open("").unwrap();
    assert_eq!(nvme::namespace(&device).unwrap().command_limits(), Default::default());
    let queue = &mut device.queue(1).unwrap();
    let names = ["Compare", "Verify", "Placement", "", "", "Placement", "Copy", "discard"];
    for (request, name) in one_of_each(&device).into_iter().zip(names).filter(|it| !it.1.is_empty())
    {
        let error = outcome(queue, request).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.message().contains(name),
            "{error}"
        );
    }
    assert_eq!(model.lock().stats.io_commands, 0);
}

#[test]
fn a_bad_request_never_reaches_the_controller() {
    use ErrorKind::{InvalidInput, Misaligned, OutOfRange, Overflow, TooLarge};
    let model = CheckedModel::new(Config { dmrsl: 1024, ..config(12, 8, false, 1, 0) });
    let device = model.open("").unwrap();
    let (queue, end) = (&mut device.queue(1).unwrap(), device.capacity());
    let buffer = |len| device.buffer(len).unwrap();
    let read = |offset, buffer| request::read_with_metadata(offset, buffer, Checks::NONE);
    let pages = |count: usize, each: u64| vec![0..each * 4096; count];
    let foreign = blkring::open("mem:").unwrap().buffer(4104).unwrap();
    let cases = [
        // These two were made for a namespace with another format.
        (read(0, buffer(4096)), Misaligned),
        (read(0, buffer(8 * 520)), Misaligned),
        (read(512, buffer(4104)), Misaligned),
        (read(0, buffer(4106).split_off(2)), Misaligned),
        (read(0, buffer(8).split_off(8)), InvalidInput),
        (read(end, buffer(4104)), OutOfRange),
        (read(0, buffer(33 * 4104)), TooLarge),
        (read(0, foreign), ErrorKind::ForeignBuffer),
        (request::write_placed(0, buffer(33 * 4096), 0), TooLarge),
        (request::placement_status(buffer(8)), InvalidInput),
        (request::verify(0, 1 << 20), TooLarge),
        (request::verify(u64::MAX - 4095, 8192), Overflow),
        (request::verify(0, 4096).flags(Flags::FUA), InvalidInput),
        (request::discard(&[], buffer(16)), InvalidInput),
        (request::discard(&pages(2, 1), buffer(16)), InvalidInput),
        (request::discard(&pages(1, 0), buffer(16)), InvalidInput),
        (request::discard(&pages(257, 1), buffer(8192)), TooLarge),
        (request::discard(&pages(2, 513), buffer(32)), TooLarge),
        (request::copy(&pages(9, 1), 1 << 20, buffer(4096)), TooLarge),
        (request::copy(&pages(1, 65), 1 << 20, buffer(4096)), TooLarge),
        (request::copy(&pages(3, 64), 1 << 20, buffer(4096)), TooLarge),
        (request::copy(&pages(2, 1), end - 4096, buffer(4096)), OutOfRange),
    ];
    for (index, (request, expected)) in cases.into_iter().enumerate() {
        assert_eq!(failure(queue, request), Some(expected), "case {index}");
    }
    assert_eq!(model.lock().stats.io_commands, 0);
}

#[test]
fn the_no_std_driver_takes_typed_requests_once_they_are_enabled() {
    let fixture = Fixture::new(plain());
    let refused = fixture.run(&mut fixture.queue(1), request::verify(0, 512)).result.unwrap_err();
    assert!(refused.message().contains("not enabled"), "{refused}");

    let mut namespace = fixture.controller.namespace(1).unwrap();
    assert!(Fixture::new(plain()).controller.enable_typed_commands(&mut namespace).is_err());
    fixture.controller.enable_typed_commands(&mut namespace).unwrap();
    let limits = namespace.command_limits();
    assert_eq!((limits.max_copy_ranges, limits.max_copy_bytes), (8, 128 * 512));
    let driver = fixture.controller.queue(&namespace, 1, None).unwrap();
    let mut queue = Queue::new(driver, blkring::backend::heap_slots(1)).unwrap();
    assert_eq!(fixture.run(&mut queue, request::verify(0, 512)).result, Ok(0));
    assert_eq!(fixture.model.lock().stats.last_io.opcode, io::VERIFY);
}
