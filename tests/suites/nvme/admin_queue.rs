//! The transport-independent admin commands, over an admin queue that is a table in memory. There
//! are no registers, no DMA and no HAL.

use std::num::NonZeroU16;

use blkring::{ErrorKind, RequestError};
use blkring_drivers::nvme::spec::{
    Command, HealthLog, IdentifyController, IdentifyNamespace, Status, admin, cns, csi, oncs,
    version, zns,
};
use blkring_drivers::nvme::{self, AdminQueue, Namespace};
use zerocopy::{FromZeros, IntoBytes};

use crate::fixture::kind;

const PLAIN_ID: u32 = 2;
const ZONED_ID: u32 = 5;

/// Answers each known command with fixed data, and every other with Invalid Field in Command.
#[derive(Clone, Default)]
struct TableQueue {
    replies: Vec<(Command, Vec<u8>)>,
    /// Dwords 0 and 1 of every successful completion.
    result: u64,
    /// If set, every command fails with this error.
    failure: Option<RequestError>,
}

impl AdminQueue for TableQueue {
    fn execute(&mut self, command: Command, data: &mut [u8]) -> Result<u64, RequestError> {
        self.failure.map_or(Ok(()), Err)?;
        match self.replies.iter().find(|(known, _)| known.as_bytes() == command.as_bytes()) {
            Some((_, reply)) => data[..reply.len()].copy_from_slice(reply),
            None => Status::INVALID_FIELD.check()?,
        }
        Ok(self.result)
    }

    fn min_page_bytes(&self) -> u32 {
        8192
    }
}

impl TableQueue {
    fn add_identify(&mut self, cns: u8, csi: u8, nsid: u32, data: &[u8]) {
        self.replies.push((Command::identify(cns, csi, nsid), data.to_vec()));
    }
}

/// A controller with one plain and one zoned namespace, and no Active Namespace ID list.
fn two_namespaces() -> TableQueue {
    let mut queue = TableQueue::default();
    let mut controller = IdentifyController::new_zeroed();
    controller.mn[..6].copy_from_slice(b"table ");
    (controller.ver, controller.nn, controller.mdts) = (version(2, 0).into(), 8.into(), 4);
    controller.oncs = oncs::WRITE_ZEROES.into();
    queue.add_identify(cns::CONTROLLER, csi::NVM, 0, controller.as_bytes());

    let mut namespace = IdentifyNamespace::new_zeroed();
    (namespace.nsze, namespace.lbaf[0].lbads) = (1024.into(), 12);
    for id in [PLAIN_ID, ZONED_ID] {
        queue.add_identify(cns::NAMESPACE, csi::NVM, id, namespace.as_bytes());
    }
    let descriptor = [csi::DESCRIPTOR_TYPE, 1, 0, 0, csi::ZONED];
    queue.add_identify(cns::DESCRIPTORS, csi::NVM, ZONED_ID, &descriptor);
    let mut zoned = zns::IdentifyNamespace::new_zeroed();
    zoned.lbafe[0].zsze = 256.into();
    queue.add_identify(cns::COMMAND_SET_NAMESPACE, csi::ZONED, ZONED_ID, zoned.as_bytes());
    let zasl = 2;
    queue.add_identify(cns::COMMAND_SET_CONTROLLER, csi::ZONED, 0, &[zasl]);
    queue
}

fn active_ids(queue: &TableQueue, version: u32) -> Vec<Result<u32, ErrorKind>> {
    let ids = nvme::active_namespaces(queue.clone(), version);
    ids.map(|id| id.map_err(|error| error.kind())).collect()
}

#[test]
fn the_controller_and_its_namespaces_are_identified() {
    let queue = &mut two_namespaces();
    assert_eq!(nvme::identify_controller(queue).unwrap().model(), "table");

    // MDTS and ZASL count the queue's pages of 8 KiB.
    let plain = Namespace::identify(queue, PLAIN_ID).unwrap().limits();
    assert_eq!((plain.capacity, plain.request_alignment), (4 << 20, 4096));
    assert_eq!((plain.max_transfer, plain.max_write_zeroes), (128 << 10, 128 << 10));
    assert!(plain.zones.is_none());
    let zones = Namespace::identify(queue, ZONED_ID).unwrap().limits().zones.unwrap();
    assert_eq!((zones.size, zones.count, zones.max_append), (1 << 20, 4, 32 << 10));
    assert_eq!(kind(Namespace::identify(queue, 9)), Some(ErrorKind::NotFound));
}

#[test]
fn namespaces_come_from_the_list_or_from_a_scan() {
    let mut queue = two_namespaces();
    let scanned = [Ok(PLAIN_ID), Ok(ZONED_ID)];
    assert_eq!(active_ids(&queue, version(2, 0)), scanned);

    // This list differs from the scan, and goes backwards after its first id.
    for (last, next) in [(0, 7_u32), (7, 3)] {
        queue.add_identify(cns::ACTIVE_NAMESPACES, csi::NVM, last, &next.to_le_bytes());
    }
    assert_eq!(active_ids(&queue, version(2, 0)), [Ok(7), Err(ErrorKind::Protocol)]);
    assert_eq!(active_ids(&queue, version(1, 0)), scanned);
}

#[test]
fn the_number_of_queues_is_the_least_of_the_request_and_both_allocations() {
    let eight_of_each =
        Command::new(admin::SET_FEATURES, 0).with_dwords(admin::FEATURE_QUEUE_COUNT, 0x7_0007);
    for (result, pairs) in [(0, 1), (0x2_0005, 3), (0x5_0002, 3), (0xffff_ffff, 8)] {
        let mut queue =
            TableQueue { replies: vec![(eight_of_each, vec![])], result, failure: None };
        assert_eq!(nvme::set_number_of_queues(&mut queue, NonZeroU16::new(8).unwrap()), Ok(pairs));
    }
}

#[test]
fn a_log_page_is_read_or_fails_with_the_controllers_status() {
    let mut queue = TableQueue::default();
    let error = nvme::health_log(&mut queue).err().unwrap();
    let status = blkring::Status::Nvme(Status::INVALID_FIELD.0);
    assert_eq!((error.kind(), error.status()), (ErrorKind::InvalidInput, Some(status)));

    let mut log = HealthLog::new_zeroed();
    log.temperature_kelvin = 300.into();
    queue.replies.push((Command::health_log(), log.as_bytes().to_vec()));
    assert_eq!(nvme::health_log(&mut queue).unwrap().temperature_kelvin, 300);
}

#[test]
fn a_transport_error_is_not_taken_for_an_unsupported_command() {
    let mut queue = TableQueue { failure: Some(ErrorKind::Gone.into()), ..two_namespaces() };
    assert_eq!(active_ids(&queue, version(2, 0)), [Err(ErrorKind::Gone)]);
    assert_eq!(kind(Namespace::identify(&mut queue, PLAIN_ID)), Some(ErrorKind::Gone));
}
