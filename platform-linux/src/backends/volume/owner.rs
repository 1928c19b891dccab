//! Gives one process at a time the ownership of a pool, by claiming the pool's device.

pub(super) use crate::sys::claim::DeviceId;
use crate::sys::claim::{self, Mode};
use crate::{Error, ErrorKind, Result, Uri};

/// Claims the device of a pool. Returns the URI with which to open it, which holds the claim.
pub(super) fn claim_device(uri: &Uri) -> Result<Uri> {
    if uri.exclusive()? == Some(false) {
        let message = "exclusive=off does not apply to a pool, which can have only one owner";
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    let mode = if uri.read_only()? { Mode::ExclusiveRead } else { Mode::Write };
    claim::take(uri, &DeviceId::of(uri)?, mode).map_err(|error| match error.kind() {
        ErrorKind::Busy => in_use_by(error),
        _ => error,
    })
}

/// The error for a device or a pool that this process already uses in a way that cannot be shared.
pub(super) fn busy_error() -> Error {
    in_use_by(Error::new(ErrorKind::Busy, "this process has the pool open"))
}

fn in_use_by(holder: Error) -> Error {
    holder.context("it is busy: in use by another owner")
}
