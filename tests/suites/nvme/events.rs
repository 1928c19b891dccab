//! Asynchronous events: namespaces that change, and health warnings.

use std::task::Poll;
use std::time::Duration;

use blkring::nvme::spec::{Command, Status, admin, cns};
use blkring::nvme::{Controller, Event};
use blkring::{ErrorKind, Request};
use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::{EventMonitor, PendingAdmin};
use blkring_tests::conformance::{Waiting, eventually, outcome};
use blkring_tests::nvme_model::{Config, Model, ModelHal, NamespaceConfig};

use crate::fixture::{CheckedModel, Fixture, kind};

const SECOND: Duration = Duration::from_secs(1);

fn namespace(nsid: u32, blocks: u64) -> NamespaceConfig {
    NamespaceConfig { nsid, blocks, ..Default::default() }
}

fn config() -> Config {
    Config { namespaces: vec![namespace(1, 64), namespace(4, 64)], ..Config::default() }
}

#[allow(unsafe_code, reason = "submits a raw admin command")]
fn identify(fixture: &Fixture, nsid: u32) -> PendingAdmin<'_, Model, ModelHal> {
    let command = Command::identify(cns::NAMESPACE, 0, nsid);
    // SAFETY: Identify writes only its 4096 bytes, and changes no state of the controller.
    unsafe { fixture.controller.submit_admin(command, &[0; 4096], SECOND) }.unwrap()
}

/// The events of the next two seconds.
fn collect(fixture: &Fixture, monitor: &mut EventMonitor<'_, Model, ModelHal>) -> Vec<Event> {
    let poll = |_| {
        let before = fixture.now();
        let event = monitor.poll().unwrap();
        assert_eq!(fixture.now(), before, "the poll has waited");
        fixture.controller.hal().pause();
        event
    };
    (0..200).filter_map(poll).collect()
}

#[test]
fn every_monitor_sees_each_change_to_the_namespaces() {
    let fixture = Fixture::new(config());
    let mut monitors = [(); 2].map(|()| fixture.controller.events().unwrap());
    let mut expect = |events: &[Event]| {
        monitors.iter_mut().for_each(|monitor| assert_eq!(collect(&fixture, monitor), events));
    };
    expect(&[]);
    fixture.model.lock().attach_namespace(namespace(2, 8));
    expect(&[Event::NamespaceAttached { id: 2, capacity: 4096 }]);
    // Only the first of these gets a notice, because that masks the rest.
    fixture.model.lock().detach_namespace(4);
    fixture.model.lock().resize_namespace(2, 16);
    fixture.model.lock().detach_namespace(1);
    expect(&[
        Event::NamespaceDetached { id: 1 },
        Event::NamespaceResized { id: 2, capacity: 8192 },
        Event::NamespaceDetached { id: 4 },
    ]);
    // A reset discards the notice.
    fixture.controller.start_reset();
    fixture.model.lock().attach_namespace(namespace(9, 1));
    expect(&[Event::NamespaceAttached { id: 9, capacity: 512 }]);
    fixture.model.lock().resize_namespace(9, 2);
    expect(&[Event::NamespaceResized { id: 9, capacity: 1024 }]);
}

#[test]
fn health_warnings_are_reported_even_if_they_are_old_or_have_cleared() {
    let fixture = Fixture::default();
    let warning = |critical_warning| [Event::HealthWarning { critical_warning }];
    fixture.model.lock().set_critical_warning(0b1);
    let monitor = &mut fixture.controller.events().unwrap();
    assert_eq!(collect(&fixture, monitor), warning(0b1));
    fixture.model.lock().set_critical_warning(0b1001);
    assert_eq!(collect(&fixture, monitor), warning(0b1001));
    fixture.model.lock().set_critical_warning(0b10);
    fixture.model.lock().set_critical_warning(0);
    assert_eq!(collect(&fixture, monitor), warning(0b10));
    // Events of other types are passed over, and do not end the reporting.
    [0, 0x102, 6, 7].into_iter().for_each(|dword| fixture.model.lock().raise_event(dword));
    assert_eq!(collect(&fixture, monitor), []);
    fixture.model.lock().set_critical_warning(0b100);
    assert_eq!(collect(&fixture, monitor), warning(0b100));
}

#[test]
fn an_idle_monitor_reads_no_register_and_reports_a_failed_controller() {
    let fixture = Fixture::default();
    let mut monitor = fixture.controller.events().unwrap();
    collect(&fixture, &mut monitor);
    let reads = fixture.model.lock().stats.register_reads;
    collect(&fixture, &mut monitor);
    assert_eq!(fixture.model.lock().stats.register_reads, reads);
    fixture.model.lock().faults.removed_value = Some(u32::MAX);
    assert_eq!(kind(fixture.controller.reset()), Some(ErrorKind::Gone));
    assert_eq!([kind(monitor.poll()), kind(monitor.poll())], [Some(ErrorKind::Gone); 2]);
}

#[test]
fn open_queues_see_a_new_size() {
    let fixture = Fixture::new(config());
    let old = fixture.controller.namespace(1).unwrap();
    let (mut polled, mut idle) = (fixture.queue(4), fixture.queue(4));
    for blocks in [128, 32, 256] {
        fixture.model.lock().resize_namespace(1, blocks);
        assert!(fixture.poll_for(&mut polled, SECOND).is_none());
        assert_eq!(polled.limits().capacity, blocks * 512);
        let beyond = fixture.run(&mut polled, fixture.read(blocks * 512));
        assert_eq!(kind(beyond.result), Some(ErrorKind::OutOfRange));
    }
    // This queue has not been polled since, and nobody has seen this notice yet.
    fixture.model.lock().resize_namespace(1, 512);
    fixture.round_trip(&mut idle, 511 * 512, fixture.buffer(512));
    let late = fixture.controller.queue(&old, 1, None).unwrap();
    assert_eq!(blkring::driver::Driver::limits(&late).capacity, 512 * 512);
}

#[test]
fn a_detached_namespace_fails_its_requests_and_no_others() {
    let fixture = Fixture::new(config());
    let old = fixture.controller.namespace(1).unwrap();
    let other = fixture.controller.queue(&fixture.controller.namespace(4).unwrap(), 4, None);
    let mut other =
        crate::fixture::Queue::new(other.unwrap(), blkring::backend::heap_slots(4)).unwrap();
    let mut queue = fixture.queue(4);
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    fixture.model.lock().detach_namespace(1);
    fixture.model.lock().release_held();
    queue.submit(fixture.read(0)).unwrap();
    for _ in 0..2 {
        let completion = fixture.next_completion(&mut queue);
        let error = completion.result.unwrap_err();
        assert_eq!(
            error.message(),
            "the namespace has been detached from the controller or deleted"
        );
        assert!(error.kind() == ErrorKind::Gone && completion.into_buffer().is_some());
    }
    assert_eq!(kind(fixture.controller.queue(&old, 1, None)), Some(ErrorKind::Gone));
    fixture.read_many(&mut other, 8);

    // A namespace that comes back under the same id may hold other data.
    fixture.model.lock().attach_namespace(namespace(1, 64));
    fixture.controller.reset().unwrap();
    assert_eq!(kind(fixture.run(&mut queue, Request::flush()).result), Some(ErrorKind::Gone));
    fixture.read_many(&mut fixture.queue(4), 8);
}

#[test]
fn no_command_is_repeated_on_a_namespace_that_was_reformatted_during_a_reset() {
    let fixture = Fixture::new(config());
    let mut queue = fixture.queue(4);
    fixture.submit_and_hold(&mut queue, fixture.read(0));
    fixture.controller.start_reset();
    fixture.model.lock().detach_namespace(1);
    fixture.model.lock().attach_namespace(NamespaceConfig { lbads: 12, ..namespace(1, 64) });
    let error = fixture.next_completion(&mut queue).result.unwrap_err();
    assert_eq!(error.message(), "the namespace's format has changed since it was opened");
    assert_eq!(fixture.model.lock().stats.io_commands, 1);
}

#[test]
fn a_reset_that_starts_just_as_a_notice_is_answered_still_ends() {
    let fixture = Fixture::new(config());
    fixture.model.lock().faults.drop_admin_opcode = Some(admin::IDENTIFY);
    let mut lost = identify(&fixture, 1);
    fixture.model.lock().resize_namespace(1, 128);
    // This poll asks for the Changed Namespace List. The next finds both that and the time-out.
    assert!(lost.poll().is_pending());
    fixture.controller.hal().advance(2 * SECOND);
    let outcome = (0..1000).find_map(|_| {
        fixture.controller.hal().pause();
        Some(lost.poll().map(kind)).filter(Poll::is_ready)
    });
    if outcome.is_none() {
        // Dropping either would wait for the reset, and the test would hang instead of failing.
        std::mem::forget(lost);
        std::mem::forget(fixture);
        panic!("the reset does not end");
    }
    assert_eq!(outcome, Some(Poll::Ready(Some(ErrorKind::TimedOut))));
    fixture.read_many(&mut fixture.queue(4), 8);
}

#[test]
fn no_command_is_retried_on_a_namespace_that_was_reformatted_during_its_delay() {
    for (events, status) in
        [(true, Status::FORMAT_IN_PROGRESS), (false, Status::NAMESPACE_NOT_READY)]
    {
        let fixture = Fixture::new(Config { events, ..config() });
        let mut queue = fixture.queue(4);
        fixture.model.lock().faults.failing_io = (status.0, 1);
        queue.submit(fixture.read(0)).unwrap();
        assert!(!queue.poll());
        fixture.model.lock().detach_namespace(1);
        fixture.model.lock().attach_namespace(NamespaceConfig { lbads: 12, ..namespace(1, 64) });
        fixture.controller.hal().advance(SECOND);
        let error = fixture.next_completion(&mut queue).result.unwrap_err();
        assert_eq!(error.message(), "the namespace's format has changed since it was opened");
        assert_eq!(fixture.model.lock().stats.io_commands, 1);
    }
}

#[test]
fn another_lba_format_with_the_same_sizes_is_a_change_of_format() {
    let fixture = Fixture::new(config());
    let mut namespace = fixture.controller.namespace(1).unwrap();
    let mut command = identify(&fixture, 1);
    assert_eq!(command.poll(), Poll::Ready(Ok(0)));
    let mut data = command.data().to_vec();
    assert_eq!(namespace.refresh(Ok(&data)), Ok(()));
    // Two formats may differ only in their guard. FLBAS is byte 26, and the formats start at 128.
    let in_use = 128 + 4 * usize::from(std::mem::take(&mut data[26]));
    data.copy_within(in_use..in_use + 4, 128);
    assert_eq!(kind(namespace.refresh(Ok(&data))), Some(ErrorKind::Gone));
}

#[test]
fn endless_notices_do_not_stop_io() {
    let fixture = Fixture::new(config());
    let mut queue = fixture.queue(1);
    for blocks in 100..200 {
        fixture.model.lock().resize_namespace(1, blocks);
        queue.tick();
        queue.submit(fixture.read(0)).unwrap();
        assert!(queue.poll());
        assert_eq!(queue.pop().unwrap().result, Ok(0));
    }
}

#[test]
fn a_controller_without_events_works() {
    let fixture = Fixture::new(Config { events: false, ..config() });
    let mut monitor = fixture.controller.events().unwrap();
    fixture.read_many(&mut fixture.queue(4), 100);
    assert_eq!(collect(&fixture, &mut monitor), []);
}

#[test]
fn no_event_reaches_freed_memory_after_a_shutdown() {
    for (ignores_event_abort, resets) in [(false, 0), (true, 1)] {
        let Fixture { controller, model } = Fixture::default();
        model.lock().faults.ignores_event_abort = ignores_event_abort;
        controller.shutdown().unwrap();
        model.lock().set_critical_warning(1);
        assert_eq!(model.lock().stats.resets, resets);
    }
}

#[test]
fn a_linux_device_follows_its_namespace() {
    // In this process the model posts each notice at once. Behind a server it could still be on its
    // way when the request beyond the old end is submitted.
    let model = CheckedModel::new(config());
    let device = model.open("").unwrap();
    let mut monitor = Controller::of(&device).unwrap().events().unwrap();
    let mut expect = |expected| {
        eventually(|| {
            monitor.poll().unwrap().inspect(|event| assert_eq!(*event, expected)).is_some()
        });
    };
    let mut queue = device.queue(4).unwrap();
    for (waiting, blocks) in Waiting::ALL.into_iter().zip([128, 256, 512]) {
        // The model's thread fetches the request. Until it has, the driver cannot hear of a resize.
        eventually(|| device.capacity() < blocks * 512 && model.lock().has_event_request());
        model.lock().resize_namespace(1, blocks);
        queue.submit(Request::read(blocks * 512 - 512, device.buffer(512).unwrap())).unwrap();
        assert_eq!(waiting.next(&mut queue).result, Ok(0));
        expect(Event::NamespaceResized { id: 1, capacity: blocks * 512 });
    }
    model.lock().resize_namespace(1, 1024);
    eventually(|| device.capacity() == 1024 * 512);
    expect(Event::NamespaceResized { id: 1, capacity: 1024 * 512 });

    model.lock().detach_namespace(1);
    expect(Event::NamespaceDetached { id: 1 });
    assert_eq!(kind(outcome(&mut queue, Request::flush())), Some(ErrorKind::Gone));
    assert!(device.flush().unwrap_err().to_string().contains("has been detached"));
}
