//! Opening the devices that a command names, and checking a range against them.

use std::ffi::OsStr;

use blkring::{Device, Error, ErrorKind, Limits, Result, Uri};

pub(crate) fn open_read_only(uri: &Uri) -> Result<Device> {
    uri.clone().with("read-only", "on").open()
}

pub(crate) fn open_writable(uri: &Uri) -> Result<Device> {
    let device = uri.open()?;
    if device.limits().read_only {
        return Err(Error::from(ErrorKind::ReadOnly).context(format_args!("cannot change {uri}")));
    }
    Ok(device)
}

pub(crate) fn for_reading(text: &OsStr) -> Result<Device> {
    open_read_only(&Uri::parse(text)?)
}

pub(crate) fn for_writing(text: &OsStr) -> Result<Device> {
    open_writable(&Uri::parse(text)?)
}

/// The unit of every transfer, in bytes.
pub(crate) fn block_bytes(limits: &Limits) -> u64 {
    limits.request_alignment.max(limits.buffer_alignment).into()
}

/// The unit of every write, in bytes.
pub(crate) fn write_block_bytes(limits: &Limits) -> u64 {
    block_bytes(limits).max(limits.zones.map_or(1, |zones| zones.write_granularity.into()))
}

/// Refuses a range that passes the end, even of a device that could grow.
pub(crate) fn check_range(device: &Device, verb: &str, offset: u64, len: u64) -> Result<()> {
    let capacity = device.capacity();
    if offset.checked_add(len).is_some_and(|end| end <= capacity) {
        return Ok(());
    }
    let message = format!(
        "cannot {verb} {len} bytes at {offset}: \
         beyond the end of the device, which has {capacity} bytes"
    );
    Err(Error::new(ErrorKind::OutOfRange, message))
}

/// Adds the device's block size to a complaint about alignment.
pub(crate) fn explain_alignment(device: &Device, error: Error) -> Error {
    match error.kind() {
        ErrorKind::Misaligned => error.hint(format_args!(
            "the device works in blocks of {} bytes",
            device.limits().request_alignment
        )),
        _ => error,
    }
}
