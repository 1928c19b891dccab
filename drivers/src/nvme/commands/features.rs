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
    let wanted_z = wanted.get() - 1;
    let both_z = u32::from(wanted_z) << 16 | u32::from(wanted_z);
    let command = Command::new(spec::admin::SET_FEATURES, 0)
        .with_dwords(spec::admin::FEATURE_QUEUE_COUNT, both_z);
    let allocated = admin.execute(command, &mut [])?;
    let (submission_z, completion_z) = (allocated as u16, (allocated >> 16) as u16);
    Ok(wanted_z.min(submission_z).min(completion_z) + 1)
}
