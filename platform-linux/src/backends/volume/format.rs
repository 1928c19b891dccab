//! Making a pool, without destroying data by accident.

use std::fs::{self, File, OpenOptions};
use std::path::{self, Path};

use blkring_drivers::volume as driver;

use super::host::Beneath;
use super::owner::Place;
use super::{DEFAULT_CLUSTER_BYTES, local};
use crate::backends::OpenDevice;
use crate::pool::PoolInfo;
use crate::{Context, Device, Error, ErrorKind, Request, Result, Uri};

/// Data is looked for in pieces of this size: in so many from the start, and in the last.
const PIECE_BYTES: u64 = 1 << 20;
const PIECES: usize = 8;

/// How to make a pool. Start from the default, and set fields.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The pool's size, if not the whole device. A file is made, or extended, to have it.
    pub size_bytes: Option<u64>,
    /// The unit of allocation: a power of two from 4 KiB to 4 MiB, and 64 KiB by default.
    pub cluster_bytes: u64,
    /// Whether to go ahead on a device that holds data, which is then lost.
    pub force: bool,
}

impl Default for FormatOptions {
    fn default() -> Self {
        Self { size_bytes: None, cluster_bytes: DEFAULT_CLUSTER_BYTES, force: false }
    }
}

/// Makes an empty pool on the device that `uri` names. A missing file is made, sparse.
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

/// Like [`format`](crate::volume::format), on a device that is open already.
///
/// # Errors
/// `AlreadyExists` if the device holds data and `force` is off; `InvalidInput` for an impossible
/// size or cluster size; `Unsupported` for a zoned device; or if the device fails.
pub fn format_device(device: &Device, options: FormatOptions) -> Result<PoolInfo> {
    let format = || {
        let host = Beneath::claim(device.clone(), None)?;
        refuse_data(device, options)?;
        write_pool(&host, options)
    };
    format().context("cannot format the device")
}

fn format_new_file(uri: &Uri, options: FormatOptions, open_device: OpenDevice) -> Result<PoolInfo> {
    if options.size_bytes.is_none() {
        return Err(
            Error::new(ErrorKind::NotFound, "no such file").hint("give a size (--size) to make it")
        );
    }
    File::create_new(uri.path())?;
    let outcome = format_existing(uri, options, open_device).and_then(|info| {
        // Flushing a file does not make its name durable.
        File::open(path::absolute(uri.path())?.parent().unwrap_or(Path::new("/")))?.sync_all()?;
        Ok(info)
    });
    outcome.inspect_err(|_| drop(fs::remove_file(uri.path())))
}

fn format_existing(uri: &Uri, options: FormatOptions, open_device: OpenDevice) -> Result<PoolInfo> {
    let ownership = Place::of(uri)?.take(uri)?;
    let mut device = open_device(&ownership.uri)?;
    refuse_data(&device, options)?;
    if let Some(size_bytes) = options.size_bytes.filter(|size| *size > device.capacity())
        && uri.scheme() == "file"
        && uri.path().is_file()
    {
        drop(device);
        OpenOptions::new().write(true).open(uri.path())?.set_len(size_bytes)?;
        device = open_device(&ownership.uri)?;
    }
    write_pool(&Beneath::claim(device, Some(ownership))?, options)
}

/// Refuses, before anything is changed, what cannot or should not be formatted.
fn refuse_data(device: &Device, options: FormatOptions) -> Result<()> {
    let limits = device.limits();
    driver::check_geometry(options.size_bytes.unwrap_or(limits.capacity), options.cluster_bytes)?;
    if limits.read_only {
        return Err(ErrorKind::ReadOnly.into());
    }
    // The driver refuses a zoned device, and that is the better answer.
    if !options.force && limits.zones.is_none() && holds_data(device)? {
        return Err(Error::new(ErrorKind::AlreadyExists, "it already holds data")
            .hint("--force overwrites that"));
    }
    Ok(())
}

fn write_pool(host: &Beneath, options: FormatOptions) -> Result<PoolInfo> {
    let device = &host.device;
    driver::format(host, options.size_bytes.unwrap_or(device.capacity()), options.cluster_bytes)?;
    let info = local::check(host)?.info;
    if options.force {
        // Only a hint, so that a file shrinks: no volume can read what was there before.
        let _ = device.discard(PIECE_BYTES, info.size_bytes.saturating_sub(PIECE_BYTES));
    }
    Ok(info)
}

/// Looks where file systems, partition tables and arrays leave their marks, skipping holes.
fn holds_data(device: &Device) -> Result<bool> {
    let capacity = device.capacity();
    let has_data_at = |offset: u64| -> Result<bool> {
        let mut bytes = vec![0; PIECE_BYTES.min(capacity - offset) as usize];
        device.read_at(offset, &mut bytes)?;
        Ok(bytes.iter().any(|&byte| byte != 0))
    };
    let mut offset = 0;
    for _ in 0..PIECES {
        offset += leading_zeros(device, offset)?;
        if offset >= capacity {
            return Ok(false);
        }
        if has_data_at(offset)? {
            return Ok(true);
        }
        offset += PIECE_BYTES;
    }
    has_data_at(capacity.saturating_sub(PIECE_BYTES))
}

/// How many bytes from `offset` on the device knows to be zeros.
fn leading_zeros(device: &Device, offset: u64) -> Result<u64> {
    let limits = device.limits();
    let len = limits.capacity.saturating_sub(offset) & !u64::from(limits.request_alignment - 1);
    if len == 0 {
        return Ok(0);
    }
    let completion = device.execute(Request::extents(offset, len, device.buffer(64)?))?;
    Ok(completion.extents().take_while(|extent| extent.zero).map(|extent| extent.len).sum())
}
