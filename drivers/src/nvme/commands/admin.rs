//! The interface through which admin commands reach a controller.

use blkring_core::{Error, Status};
use zerocopy::{FromBytes, IntoBytes};

use crate::nvme::Quirks;
use crate::nvme::spec::Command;

/// A controller's admin queue, on any transport.
///
/// This crate passes it only Identify, Get Log Page and feature commands, each with a buffer
/// of exactly the length that the command transfers. Other commands can make a controller access
/// arbitrary memory, so a transport to real hardware implements this trait on a private type.
pub trait AdminQueue {
    /// Runs `command` to completion, and returns dwords 0 and 1 of its completion queue entry. The
    /// transport sets the command id and the data pointer. `data` is the command's data buffer.
    ///
    /// # Errors
    /// If the controller fails the command, the error from
    /// [`Status::check`](crate::nvme::spec::Status::check), which callers take to mean that an
    /// optional command is not supported. `PermissionDenied` without an NVMe status if the
    /// transport does not allow the command. Any other error is a failure of the transport.
    fn execute(&mut self, command: Command, data: &mut [u8]) -> Result<u64, Error>;

    /// The controller's minimum memory page size (CAP.MPSMIN), the unit of MDTS, WZSL and ZASL.
    fn min_page_bytes(&self) -> u32;

    /// The workarounds that the controller needs.
    fn quirks(&self) -> Quirks {
        Quirks::empty()
    }
}

/// Runs a command whose data is one `T`, sent from the controller to the host.
pub(super) fn read_structure<T: FromBytes + IntoBytes>(
    admin: &mut dyn AdminQueue,
    command: Command,
) -> Result<T, Error> {
    let mut data = T::new_zeroed();
    admin.execute(command, data.as_mut_bytes())?;
    Ok(data)
}

/// For a command that a controller need not support: turns an NVMe error status into `None`, and
/// passes transport errors on.
pub(super) fn optional<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if matches!(error.status(), Some(Status::Nvme(_))) => Ok(None),
        result => result.map(Some),
    }
}
