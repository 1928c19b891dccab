//! Asynchronous events, and a reset that polling advances.

#![allow(unsafe_code, reason = "attaches and detaches namespaces with a raw admin command")]

use std::task::Poll;

use blkring::nvme::spec::Command;
use blkring::nvme::{Controller, Event, EventMonitor};
use blkring::{ErrorKind, Request};
use blkring_tests::conformance::{TEST_TIMEOUT, Waiting, assert_holds, eventually, outcome};
use blkring_tests::guest;
use serde_json::json;

use super::{CHANGING, DISK_BYTES, MAIN, Trace};
use crate::open;

const NAMESPACE_ATTACHMENT: u8 = 0x15;

fn expect(monitor: &mut EventMonitor, expected: Event) {
    eventually(|| monitor.poll().unwrap().inspect(|event| assert_eq!(*event, expected)).is_some());
}

fn set_attached(controller: &Controller, nsid: u32, is_attached: bool) {
    // A list of one controller, whose id is 0.
    let mut list = [0; 4096];
    list[0] = 1;
    let command = Command::new(NAMESPACE_ATTACHMENT, nsid).with_dwords((!is_attached).into(), 0);
    // SAFETY: the command reads only `list`, and changes no queue and no format.
    let mut pending = unsafe { controller.submit_admin(command, &list, TEST_TIMEOUT) }.unwrap();
    eventually(|| pending.poll().map(Result::unwrap).is_ready());
}

pub(super) fn namespaces_are_attached_and_detached() {
    let device = open(CHANGING, "");
    let controller = Controller::of(&device).unwrap();
    let (mut monitor, mut trace) = (controller.events().unwrap(), Trace::start());
    // The second round shows that the notices were unmasked, and the third that a reset keeps them.
    for waiting in Waiting::ALL {
        set_attached(&controller, 2, true);
        expect(&mut monitor, Event::NamespaceAttached { id: 2, capacity: DISK_BYTES });
        let mut queue = controller.open(2).unwrap().queue(4).unwrap();
        outcome(&mut queue, Request::read(0, device.buffer(4096).unwrap())).unwrap();

        set_attached(&controller, 2, false);
        queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
        let error = waiting.next(&mut queue).result.unwrap_err();
        assert!(error.kind() == ErrorKind::Gone && error.message().contains("detached"), "{error}");
        expect(&mut monitor, Event::NamespaceDetached { id: 2 });
        assert_holds(&device, 0, &[0; 512]);
        if waiting == Waiting::Block {
            controller.reset().unwrap();
        }
    }
    trace.events();
}

pub(super) fn health_warnings_are_reported() {
    let controller = Controller::of(&open(CHANGING, "")).unwrap();
    let mut monitor = controller.events().unwrap();
    for critical_warning in [0b100, 0b101] {
        let arguments = json!({
            "path": "/machine/peripheral/device5",
            "property": "smart_critical_warning",
            "value": critical_warning,
        });
        guest::qmp("qom-set", &arguments);
        expect(&mut monitor, Event::HealthWarning { critical_warning });
    }
}

pub(super) fn a_second_drive_works_between_the_steps_of_a_reset() {
    let (first, second) = (open(CHANGING, ""), open(MAIN, ""));
    let (mut resetting, mut working) =
        (first.poll_queue(1).unwrap(), second.poll_queue(1).unwrap());
    let controller = Controller::of(&first).unwrap();
    let mut trace = Trace::start();
    controller.start_reset();
    resetting.submit(Request::flush()).unwrap();
    let mut completed = 0;
    while !resetting.poll() {
        outcome(&mut working, Request::flush()).unwrap();
        completed += 1;
    }
    assert_eq!(resetting.pop().unwrap().result, Ok(0));
    assert_eq!(controller.poll_reset(), Poll::Ready(Ok(())));
    assert!(completed >= 5 && trace.events().contains("mmio_stopped"), "{completed}");
}
