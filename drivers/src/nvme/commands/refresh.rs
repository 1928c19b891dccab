//! Updates an open namespace from newer Identify data.

use blkring_core::{Error, ErrorKind};
use zerocopy::FromBytes;

use super::Namespace;
use crate::nvme::spec::{Command, IdentifyNamespace, Status, cns, csi};

const DETACHED: Error =
    Error::new(ErrorKind::Gone, &"the namespace has been detached from the controller or deleted");
const REFORMATTED: Error =
    Error::new(ErrorKind::Gone, &"the namespace's format has changed since it was opened");

/// The fields that determine how much memory a command transfers, and in what layout: the block
/// size, the metadata's size and position, and the protection settings (DPS). The index of the LBA
/// format stands for the guard and the zone size, which are in other Identify data.
pub(super) fn format_signature(data: &IdentifyNamespace) -> [u8; 5] {
    let format = &data.lbaf[data.format_index()];
    let [low, high] = format.ms.to_bytes();
    [format.lbads, low, high, data.flbas & 0x7f, data.dps]
}

/// The size in bytes that the outcome of an Identify Namespace command reports: 0 if the namespace
/// is inactive, and `None` if the outcome does not tell.
pub(in crate::nvme) fn reported_capacity(outcome: Result<&[u8], Error>) -> Option<u64> {
    const INVALID_NAMESPACE: blkring_core::Status =
        blkring_core::Status::Nvme(Status::INVALID_NAMESPACE.0);
    match outcome {
        Ok(bytes) => {
            let data = IdentifyNamespace::ref_from_bytes(bytes).ok()?;
            let block_shift = data.lbaf[data.format_index()].lbads.min(63);
            Some(data.nsze.get().saturating_mul(1 << block_shift))
        }
        Err(error) => (error.status() == Some(INVALID_NAMESPACE)).then_some(0),
    }
}

#[doc(hidden)]
impl Namespace {
    /// The command whose outcome [`refresh`](Self::refresh) takes.
    pub fn refresh_command(&self) -> Command {
        Command::identify(cns::NAMESPACE, csi::NVM, self.id)
    }

    /// Takes the namespace's new size from `outcome`, if that has a usable one.
    ///
    /// # Errors
    /// `Gone` if the namespace is no longer active, or has another format.
    pub fn refresh(&mut self, outcome: Result<&[u8], Error>) -> Result<(), Error> {
        let Some(mut capacity) = reported_capacity(outcome) else { return Ok(()) };
        if capacity == 0 {
            return Err(DETACHED);
        }
        let data = outcome.ok().and_then(|bytes| IdentifyNamespace::ref_from_bytes(bytes).ok());
        if data.map(format_signature) != Some(self.format_signature) {
            return Err(REFORMATTED);
        }
        if capacity > i64::MAX as u64 {
            return Ok(());
        }
        if let Some(zones) = &mut self.limits.zones {
            // Blocks after the last whole zone cannot be used.
            zones.count = capacity.checked_div(zones.size).unwrap_or(0);
            capacity = zones.count * zones.size;
        }
        self.limits.capacity = capacity;
        Ok(())
    }
}
