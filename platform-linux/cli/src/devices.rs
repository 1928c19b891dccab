//! Opening and claiming the devices that a command names, and checking a range against them.

use std::ffi::OsStr;

use blkring::{Device, Error, ErrorKind, Limits, Result, Status, Uri};

use crate::output;

/// The first bytes of a pool, as docs/volume-format.md gives them.
const POOL_MAGIC: [u8; 8] = *b"BLKRPOOL";
/// The errors of `flock` on a file system that has no locks.
const NO_LOCKS: [i32; 3] = [libc::ENOLCK, libc::ENOSYS, libc::EOPNOTSUPP];
pub(crate) const EXCLUSIVE_OFF: &str = "exclusive=off in the URI overrides this";

fn read_only(uri: &Uri) -> Uri {
    uri.clone().with("read-only", "on")
}

/// Opens a device without claiming it, for a command that does not depend on its contents.
pub(crate) fn open_read_only(uri: &Uri) -> Result<Device> {
    read_only(uri).open()
}

pub(crate) fn for_reading(text: &OsStr) -> Result<Device> {
    open_read_only(&Uri::parse(text)?)
}

/// Claims the storage, unless the URI has `exclusive=off`. A refusal ends with `remedy`.
pub(crate) fn claim_unless_off(uri: &Uri, remedy: &str) -> Result<Uri> {
    // An invalid value is reported when the device is opened.
    if !matches!(uri.exclusive(), Ok(None | Some(true))) {
        return Ok(uri.clone());
    }
    try_claim(uri).map_err(|error| match error.kind() {
        ErrorKind::Busy => error.hint(remedy),
        _ => error,
    })
}

/// Claims the storage. A file system without locks stays usable, with a warning.
fn try_claim(uri: &Uri) -> Result<Uri> {
    uri.claim().or_else(|error| match error.status() {
        Some(Status::Errno(errno)) if NO_LOCKS.contains(&errno.into()) => {
            output::warn(format_args!("{uri} is not claimed, because it cannot be locked"));
            Ok(uri.clone())
        }
        _ => Err(error),
    })
}

/// Claims storage that the command will change, unless `force` is set. The claim lasts as long as
/// the returned URI and the devices that are opened from it.
pub(crate) fn claim(uri: &Uri, force: bool) -> Result<Uri> {
    if force { Ok(uri.clone()) } else { claim_unless_off(uri, "--force overrides this") }
}

/// Opens a device that the command will change. Unless `force` is set, it refuses one that is in
/// use, and holds the claim while the device is open.
pub(crate) fn open_for_writing(uri: &Uri, force: bool) -> Result<Device> {
    open_writable(&claim(uri, force)?)
}

/// Like [`open_for_writing`], for a command whose `--force` has another meaning.
pub(crate) fn open_claimed(uri: &Uri) -> Result<Device> {
    open_writable(&claim_unless_off(uri, EXCLUSIVE_OFF)?)
}

/// Opens a device read-only for a command that needs its contents to stay the same. It refuses one
/// that may be changing, and holds the claim while the device is open.
pub(crate) fn open_unchanging(uri: &Uri) -> Result<Device> {
    claim_unless_off(&read_only(uri), EXCLUSIVE_OFF)?.open()
}

fn open_writable(uri: &Uri) -> Result<Device> {
    let device = uri.open()?;
    if device.limits().read_only {
        return Err(Error::from(ErrorKind::ReadOnly).context(format_args!("cannot change {uri}")));
    }
    Ok(device)
}

/// Opens a device whose data the command will read. A pool is claimed for reading, because parts of
/// it that are read at different times do not fit together while it has an owner.
pub(crate) fn open_source(uri: &Uri) -> Result<Device> {
    let uri = read_only(uri);
    let device = uri.open()?;
    if uri.get("exclusive").is_some() {
        return Ok(device);
    }
    if ["file", "nvme-uring"].contains(&uri.scheme()) {
        return if holds_pool(&device) { claim_pool_for_reading(&uri)?.open() } else { Ok(device) };
    }
    // Here the claim only checks for an owner, which costs less than a read. The device is not
    // opened again, because a server may accept only one connection.
    match claim_pool_for_reading(&uri) {
        Err(error) if holds_pool(&device) => Err(error),
        _ => Ok(device),
    }
}

fn claim_pool_for_reading(uri: &Uri) -> Result<Uri> {
    claim_unless_off(uri, &format!("a pool that is changing cannot be read; {EXCLUSIVE_OFF}"))
}

fn holds_pool(device: &Device) -> bool {
    let mut magic = [0; POOL_MAGIC.len()];
    device.read_at(0, &mut magic).is_ok() && magic == POOL_MAGIC
}

/// Opens and claims the device of `serve URI`. A read-only server harms nobody, so it only warns of
/// storage that is in use, unless that is a pool.
pub(crate) fn open_for_serving(uri: &Uri) -> Result<Device> {
    let may_share = uri.read_only().unwrap_or(false) && uri.get("exclusive").is_none();
    if !may_share {
        return claim_unless_off(uri, EXCLUSIVE_OFF)?.open();
    }
    match try_claim(uri) {
        Err(error) if error.kind() == ErrorKind::Busy => {
            let device = open_source(uri)?;
            let message = error.to_string();
            let holder = message.strip_prefix(&format!("cannot open {uri}: ")).unwrap_or(&message);
            output::warn(format_args!("{uri} may change while it is served: {holder}"));
            Ok(device)
        }
        claimed => claimed?.open(),
    }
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
