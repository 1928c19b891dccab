//! Formatting a pool, with checks against destroying existing data by accident.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{self, Path};

use blkring_drivers::volume as driver;

use super::host::BackingDevice;
use super::owner::claim_device;
use super::{DEFAULT_CLUSTER_BYTES, local};
use crate::backends::OpenDevice;
use crate::pool::PoolInfo;
use crate::{Context, Device, Error, ErrorKind, Request, Result, Uri};

/// The size of each read that probes for existing data.
const PROBE_BYTES: u64 = 1 << 20;
/// How many probes are made from the start of the device. One more is made at its end.
const LEADING_PROBES: usize = 8;
/// The mode of a new pool file. It holds the data of every volume, so only its owner may read it.
const FILE_MODE: u32 = 0o600;

/// The options for formatting a pool. Start from the default, and set fields.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The pool's size, if not the whole device. A file is created or extended to this size.
    pub size_bytes: Option<u64>,
    /// The unit of allocation: a power of two from 4 KiB to 4 MiB, and 64 KiB by default.
    pub cluster_bytes: u64,
    /// Whether to format a device that holds data, which is then lost.
    pub force: bool,
}

impl Default for FormatOptions {
    fn default() -> Self {
        Self { size_bytes: None, cluster_bytes: DEFAULT_CLUSTER_BYTES, force: false }
    }
}

/// Creates an empty pool on the device that `uri` names. A missing file is created sparse.
pub(crate) fn format(
    uri: &Uri,
    options: FormatOptions,
    open_device: OpenDevice,
) -> Result<PoolInfo> {
    let is_new = uri.scheme() == "file" && uri.path().symlink_metadata().is_err();
    let outcome = if is_new {
        format_new_file(uri, options, open_device)
    } else {
        format_existing(uri, options, open_device)
    };
    outcome.context(format_args!("cannot format {uri}"))
}

/// Like [`format`](crate::volume::format), on a device that is already open.
///
/// # Errors
/// `AlreadyExists` if the device holds data and `force` is off; `InvalidInput` for an invalid size
/// or cluster size; `Unsupported` for a zoned device; `ReadOnly`; `Busy` if the device's pool is
/// open; or the device's I/O error.
pub fn format_device(device: &Device, options: FormatOptions) -> Result<PoolInfo> {
    let format = || {
        let host = BackingDevice::claim(device.clone(), None)?;
        check_formattable(device, options, false)?;
        write_pool(&host, options)
    };
    format().context("cannot format the device")
}

fn format_new_file(uri: &Uri, options: FormatOptions, open_device: OpenDevice) -> Result<PoolInfo> {
    uri.check_creatable()?;
    if options.size_bytes.is_none() {
        return Err(Error::new(ErrorKind::NotFound, "no such file")
            .hint("give a size (--size) to create it"));
    }
    OpenOptions::new().write(true).create_new(true).mode(FILE_MODE).open(uri.path())?;
    let outcome = format_existing(uri, options, open_device).and_then(|info| {
        // Flushing a file does not make its directory entry durable, so sync the directory too.
        File::open(path::absolute(uri.path())?.parent().unwrap_or(Path::new("/")))?.sync_all()?;
        Ok(info)
    });
    outcome.inspect_err(|_| drop(fs::remove_file(uri.path())))
}

fn format_existing(uri: &Uri, options: FormatOptions, open_device: OpenDevice) -> Result<PoolInfo> {
    let uri = claim_device(uri)?;
    let device = open_device(&uri)?;
    let file =
        uri.fd()?.map(File::from).filter(|file| file.metadata().is_ok_and(|it| it.is_file()));
    check_formattable(&device, options, file.is_some())?;
    let format = |device| write_pool(&BackingDevice::claim(device, Some(uri.clone()))?, options);
    let Some((file, size_bytes)) = file.zip(options.size_bytes) else { return format(device) };
    let old_bytes = file.metadata()?.len();
    if size_bytes <= old_bytes {
        return format(device);
    }
    drop(device);
    file.set_len(size_bytes).context(format_args!("cannot extend it to {size_bytes} bytes"))?;
    // If the longer file cannot be opened, nothing has been written, so it gets its old size back.
    format(open_device(&uri).inspect_err(|_| drop(file.set_len(old_bytes)))?)
}

/// Rejects, before anything is written, an invalid geometry, a device that is too small or
/// read-only, and existing data unless `force` is set. The data comes last, so that `force` is
/// suggested only if it would help.
fn check_formattable(device: &Device, options: FormatOptions, can_extend: bool) -> Result<()> {
    let limits = device.limits();
    let size_bytes = options.size_bytes.unwrap_or(limits.capacity);
    driver::check_geometry(size_bytes, options.cluster_bytes)?;
    if size_bytes > limits.capacity && !can_extend {
        let message = format!(
            "the device is smaller than the requested pool size: it has {} bytes",
            limits.capacity
        );
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    if limits.read_only {
        return Err(ErrorKind::ReadOnly.into());
    }
    // Leave a zoned device for the driver to reject: `force` would not help there.
    if !options.force && limits.zones.is_none() && holds_data(device)? {
        return Err(Error::new(ErrorKind::AlreadyExists, "it already holds data")
            .hint("--force overwrites it"));
    }
    Ok(())
}

fn write_pool(host: &BackingDevice, options: FormatOptions) -> Result<PoolInfo> {
    let device = &host.device;
    driver::format(host, options.size_bytes.unwrap_or(device.capacity()), options.cluster_bytes)?;
    let info = local::check(host)?.info;
    if options.force {
        // Discard the old data so that a file gives back its space. A failure does not matter,
        // because no volume can read what was there before.
        let _ = device.discard(PROBE_BYTES, info.size_bytes.saturating_sub(PROBE_BYTES));
    }
    Ok(info)
}

/// Looks for non-zero bytes near the start and the end of the device, where file systems, partition
/// tables and RAID arrays keep their signatures. Holes are skipped.
fn holds_data(device: &Device) -> Result<bool> {
    let capacity = device.capacity();
    let has_data_at = |offset: u64| -> Result<bool> {
        let mut bytes = vec![0; PROBE_BYTES.min(capacity - offset) as usize];
        device.read_at(offset, &mut bytes)?;
        Ok(bytes.iter().any(|&byte| byte != 0))
    };
    let mut offset = 0;
    for _ in 0..LEADING_PROBES {
        offset += leading_zeros(device, offset)?;
        if offset >= capacity {
            return Ok(false);
        }
        if has_data_at(offset)? {
            return Ok(true);
        }
        offset += PROBE_BYTES;
    }
    has_data_at(capacity.saturating_sub(PROBE_BYTES))
}

/// How many bytes from `offset` on the device's extents report as zeros.
fn leading_zeros(device: &Device, offset: u64) -> Result<u64> {
    let limits = device.limits();
    let len = limits.capacity.saturating_sub(offset) & !u64::from(limits.request_alignment - 1);
    if len == 0 {
        return Ok(0);
    }
    let completion = device.execute(Request::extents(offset, len, device.buffer(64)?))?;
    Ok(completion.extents().take_while(|extent| extent.zero).map(|extent| extent.len).sum())
}
