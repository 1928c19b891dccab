//! Namespaces, queues, interrupts and admin commands.

#![allow(unsafe_code, reason = "sends raw admin and I/O commands")]

use std::time::Duration;

use blkring::nvme::spec::{Command, admin, io};
use blkring::nvme::{Controller, passthrough};
use blkring::{ErrorKind, Request, Status};
use blkring_tests::conformance::{TEST_TIMEOUT, Waiting, assert_same, complete, outcome, pattern};
use blkring_tests::guest::{self, shell_output};

use super::{MAIN, SMALL, STALLING, Trace};
use crate::{assert_fails, open, try_open};

pub(super) fn namespaces_are_selected_or_refused() {
    assert_eq!(open(SMALL, "").property("nsid"), Some(2_u64.into()), "the first active one");
    let with_metadata = blkring::nvme::namespace(&open(MAIN, "?nsid=3")).unwrap();
    assert_eq!(with_metadata.block_format().metadata_bytes, 8);
    assert_fails(try_open(MAIN, "?nsid=4"), "namespace 4");
    assert_fails(try_open(MAIN, "?nsd=1"), "nsid");

    let device = open("/sys/bus/pci/devices/0000:01:00.0", "");
    assert_eq!(device.property("serial"), Some("device1".into()));
    assert_eq!(device.property("pci-id"), Some("1b36:0010".into()));
    assert_eq!(device.property("quirks"), Some("none".into()));
    assert_eq!(Controller::of(&device).unwrap().namespaces().unwrap(), [1, 2, 3, 7]);
    let sibling = open("1:00.0", "?nsid=2");
    assert_fails(try_open(MAIN, "?timeout=1s"), "open already with another timeout");
    drop(device);
    assert_eq!(sibling.limits().request_alignment, 4096);
    sibling.flush().unwrap();
}

/// The controller has more queues than MSI-X vectors, and every way of waiting must work on each
/// queue.
pub(super) fn queues_are_created_and_deleted() {
    let device = open(SMALL, "");
    let mut trace = Trace::start();
    assert_eq!(device.max_queues(), 6);
    for depth in [1, 64, 3000] {
        let mut queues: Vec<_> = (0..6).map(|_| device.queue(depth).unwrap()).collect();
        assert_eq!(device.queue(depth).unwrap_err().kind(), ErrorKind::Busy);
        queues.swap_remove(2);
        queues.push(device.queue(depth).unwrap());
        for queue in &mut queues {
            for waiting in Waiting::ALL {
                queue.submit(Request::read(0, device.buffer(512).unwrap())).unwrap();
                waiting.next(queue).result.unwrap();
            }
        }
    }
    let events = trace.events();
    for opcode in ["CREATE_SQ", "CREATE_CQ", "DELETE_SQ", "DELETE_CQ"] {
        assert_eq!(events.matches(opcode).count(), 21, "{opcode}");
    }
    assert!(!events.contains("pci_nvme_err"), "{events}");
}

fn interrupts_of(address: &str) -> u64 {
    let program = format!("/vfio-msix.*{address}/ {{ sum += $2 + $3 }} END {{ print sum + 0 }}");
    shell_output(&format!("awk '{program}' /proc/interrupts")).parse().unwrap()
}

pub(super) fn interrupts_wake_a_waiting_thread() {
    let device = open(STALLING, "");
    let read = || Request::read(0, device.buffer(4096).unwrap());
    outcome(&mut device.poll_queue(1).unwrap(), read()).unwrap();
    assert_eq!(interrupts_of(STALLING), 0);

    let mut queue = device.queue(1).unwrap();
    for waiting in [Waiting::Block, Waiting::CompletionFd] {
        guest::stall("stalling", true);
        outcome(&mut queue, read()).unwrap();
        let before = interrupts_of(STALLING);
        queue.submit(read()).unwrap();
        assert!(!queue.wait(Duration::from_millis(50)));
        std::thread::scope(|scope| {
            scope.spawn(|| guest::stall("stalling", false));
            waiting.next(&mut queue).result.unwrap();
        });
        assert!(interrupts_of(STALLING) > before);
    }
}

pub(super) fn health_and_raw_commands() {
    let device = open(MAIN, "");
    let controller = Controller::of(&device).unwrap();
    let before = controller.health().unwrap();
    device.write_at(4096, &pattern(5, 1024)).unwrap();
    let after = controller.health().unwrap();
    assert_eq!(after.temperature_kelvin, 323);
    assert_eq!(after.host_write_commands, before.host_write_commands + 1);

    let mut page = [0; 4096];
    // SAFETY: Identify writes only the 4096 bytes of `page`, and the controller rejects the unknown
    // opcode without transferring data.
    let (identified, unknown) = unsafe {
        let identify = Command::new(admin::IDENTIFY, 0).with_dwords(1, 0);
        (
            controller.admin(identify, &mut page, TEST_TIMEOUT),
            controller.admin(Command::new(0xfc, 0), &mut [], TEST_TIMEOUT),
        )
    };
    identified.unwrap();
    assert!(page[24..].starts_with(b"QEMU NVMe Ctrl"));
    assert_eq!(unknown.unwrap_err().status(), Some(Status::Nvme(1)));

    let two_blocks = Command { cdw12: 1.into(), ..Command::new(io::READ, 1).with_lba(8) };
    // SAFETY: the command outlives the request, and its two blocks fit in the buffer.
    let request = unsafe { passthrough(&two_blocks, Some(device.buffer(1024).unwrap())) };
    let completion = complete(&mut device.queue(1).unwrap(), request);
    completion.result.unwrap();
    assert_same(&completion.into_buffer().unwrap(), &pattern(5, 1024), "a raw read");
}

pub(super) fn closing_shuts_the_controller_down() {
    let device = open(MAIN, "");
    let queue = device.queue(4).unwrap();
    let mut trace = Trace::start();
    drop(device);
    assert_eq!(trace.events(), "", "a queue keeps the controller open");
    drop(queue);
    let events = trace.events();
    let (deleted, shut_down) = (events.find("DELETE_CQ"), events.find("shutdown_set"));
    assert!(deleted.is_some() && deleted < shut_down, "{events}");
}
