//! `mem:` and `null:`, the RAM disk and the null device of `blkring-core`.

mod zoned;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use crate::backend::Backend;
use crate::device::busy_poll_backend;
use crate::devices::{NullDevice, RamDisk};
use crate::memory::Pages;
use crate::{Error, ErrorKind, MemoryRules, Result, Uri};

/// The URI keys of `null:`.
pub(crate) const NULL_KEYS: &[&str] = &["size"];

/// The URI keys of `mem:`.
pub(crate) const RAM_KEYS: &[&str] = &[
    "size",
    "zone-size",
    "zone-capacity",
    "max-open",
    "max-active",
    "max-append",
    "conventional-zones",
    "host-aware",
];

const DEFAULT_BYTES: u64 = 1 << 30;

fn size(uri: &Uri) -> Result<u64> {
    if !uri.body().is_empty() {
        let message = format!("this scheme takes only keys, as in {}:?size=1G", uri.scheme());
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    let size = uri.number("size")?.unwrap_or(DEFAULT_BYTES);
    if size == 0 || !size.is_multiple_of(512) || size > i64::MAX as u64 {
        let message = "size: it must be a positive multiple of 512, below 8 EiB";
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(size)
}

pub(crate) fn open_null(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let device = NullDevice::new(size(uri)?);
    Ok(busy_poll_backend("null", move || device))
}

pub(crate) fn open_ram(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let size = size(uri)?;
    if let Some(zone_bytes) = uri.number("zone-size")? {
        return zoned::open(uri, size, zone_bytes);
    }
    if let Some(key) = RAM_KEYS.iter().find(|key| **key != "size" && uri.get(key).is_some()) {
        let message = format!("{key}: only a zoned disk takes it; add zone-size=");
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    let disk = RamDisk::new(Words::new(size)?);
    Ok(busy_poll_backend("mem", move || disk.clone()))
}

/// Zeroed anonymous memory, which the kernel allocates only as it is written.
#[derive(Clone)]
struct Words {
    pages: Arc<Pages>,
    count: usize,
}

impl Words {
    fn new(len: u64) -> Result<Self> {
        let len = usize::try_from(len).map_err(|_| ErrorKind::OutOfMemory)?;
        let pages = Arc::new(Pages::new(len, &MemoryRules::default())?);
        Ok(Self { pages, count: len / size_of::<usize>() })
    }
}

impl Deref for Words {
    type Target = [AtomicUsize];

    #[allow(unsafe_code, reason = "views anonymous pages as atomics")]
    fn deref(&self) -> &[AtomicUsize] {
        // SAFETY: the pages are aligned, zeroed, long enough, and only ever used as these atomics.
        unsafe { std::slice::from_raw_parts(self.pages.span().start.as_ptr().cast(), self.count) }
    }
}
