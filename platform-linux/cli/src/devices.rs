//! Opening the devices that a command names, and checking a range against them.

use std::ffi::OsStr;
use std::path::Path;

use blkring::{Device, Error, ErrorKind, Limits, Result, Uri};
use rustix::fs::{FlockOperation, Mode, OFlags, flock};
use rustix::io::Errno;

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

/// Opens a device that the command will overwrite. Refuses one that is mounted, or that is locked
/// with `flock`, as an open pool is.
pub(crate) fn open_unused(uri: &Uri) -> Result<Device> {
    let device = open_writable(uri)?;
    if uri.scheme() == "file" && is_in_use(uri.path()) {
        let message = format!("cannot overwrite {uri}: it is mounted, or locked by a program");
        return Err(Error::new(ErrorKind::Busy, message));
    }
    Ok(device)
}

fn is_in_use(path: &Path) -> bool {
    // `O_EXCL` fails on a mounted block device. The lock is a shared one, so that it does not
    // conflict with the shared lock that udev holds while it probes.
    match rustix::fs::open(path, OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC, Mode::empty()) {
        Ok(fd) => flock(fd, FlockOperation::NonBlockingLockShared) == Err(Errno::WOULDBLOCK),
        Err(errno) => errno == Errno::BUSY,
    }
}

pub(crate) fn for_reading(text: &OsStr) -> Result<Device> {
    open_read_only(&Uri::parse(text)?)
}

pub(crate) fn for_writing(text: &OsStr) -> Result<Device> {
    open_writable(&Uri::parse(text)?)
}

/// The server and the export of an NBD URI. Either may be empty.
pub(crate) fn nbd_parts(uri: &Uri) -> (String, String) {
    let path = uri.path().to_string_lossy();
    let rest = path.strip_prefix("//").unwrap_or(&path);
    let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
    (authority.rsplit('@').next().unwrap_or_default().to_owned(), export.to_owned())
}

/// The alignment that every transfer needs, in bytes.
pub(crate) fn block_bytes(limits: &Limits) -> u64 {
    limits.request_alignment.max(limits.buffer_alignment).into()
}

/// The alignment that every write needs, in bytes, including a zoned device's write granularity.
pub(crate) fn write_block_bytes(limits: &Limits) -> u64 {
    block_bytes(limits).max(limits.zones.map_or(1, |zones| zones.write_granularity.into()))
}

/// The limit for writes: the capacity, or the largest file offset if the device can grow.
pub(crate) fn end_of(device: &Device) -> u64 {
    let limits = device.limits();
    if limits.can_grow { i64::MAX as u64 } else { limits.capacity }
}

/// Refuses a range that extends past the end of the device, before any I/O is done.
pub(crate) fn check_range(device: &Device, verb: &str, offset: u64, len: u64) -> Result<()> {
    let capacity = end_of(device);
    if offset.checked_add(len).is_some_and(|end| end <= capacity) {
        return Ok(());
    }
    let message = format!(
        "cannot {verb} {len} bytes at {offset}: \
         beyond the end of the device, which has {capacity} bytes"
    );
    Err(Error::new(ErrorKind::OutOfRange, message))
}

/// Adds the device's block size to an alignment error.
pub(crate) fn explain_alignment(device: &Device, error: Error) -> Error {
    match error.kind() {
        ErrorKind::Misaligned => error.hint(format_args!(
            "the device works in blocks of {} bytes",
            device.limits().request_alignment
        )),
        _ => error,
    }
}
