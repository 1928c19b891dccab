//! The Set Features command (Base 5.27).

use core::num::NonZeroU16;

use blkring_core::Error;

use super::AdminQueue;
use crate::nvme::spec::{self, Command};

/// Requests `wanted` I/O submission queues and as many completion queues (the feature Number of
/// Queues). Returns how many pairs may be created, which is at least one and at most `wanted`.
///
/// # Errors
/// Those of [`AdminQueue::execute`].
pub fn set_number_of_queues(admin: &mut dyn AdminQueue, wanted: NonZeroU16) -> Result<u16, Error> {
    Ok(granted_queues(wanted, admin.execute(request_queues(wanted), &mut [])?))
}

/// Set Features, for the Number of Queues.
pub(in crate::nvme) fn request_queues(wanted: NonZeroU16) -> Command {
    let wanted_z = u32::from(wanted.get() - 1);
    Command::new(spec::admin::SET_FEATURES, 0)
        .with_dwords(spec::admin::FEATURE_QUEUE_COUNT, wanted_z << 16 | wanted_z)
}

/// How many queue pairs the `result` of [`request_queues`] allows.
pub(in crate::nvme) fn granted_queues(wanted: NonZeroU16, result: u64) -> u16 {
    let (submission_z, completion_z) = (result as u16, (result >> 16) as u16);
    (wanted.get() - 1).min(submission_z).min(completion_z) + 1
}
