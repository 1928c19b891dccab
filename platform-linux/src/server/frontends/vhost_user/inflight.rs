//! The log of requests in flight ("Inflight I/O tracking" in the vhost-user specification).
//!
//! Requests complete out of order, so after a crash the used index says how many have completed,
//! but not which. The client keeps this log in shared memory, and passes it to the next server.

#![allow(unsafe_code, reason = "builds references to the log in shared memory")]

use std::os::fd::OwnedFd;
use std::rc::Rc;

use blkring_drivers::virtio::spec::VolatileLe;
use blkring_drivers::virtio::spec::ring::MAX_QUEUE_SIZE;
use rustix::fs::{
    MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fstat, fstatfs, ftruncate,
    memfd_create,
};

use super::MAX_RINGS;
use crate::Result;
use crate::sys::mmap::Mmap;
use crate::wire::vhost_user::InflightRegion;
use crate::wire::violation;

const VERSION: u16 = 1;
/// The alignment of each ring's part of the log.
const ALIGNMENT: usize = 64;

/// `QueueRegionSplit`, without its entries.
#[repr(C)]
struct Header {
    _features: VolatileLe<u64>,
    /// Zero until the ring has first been started.
    version: VolatileLe<u16>,
    desc_num: VolatileLe<u16>,
    /// Not used, because the used ring itself lists the last batch.
    _last_batch_head: VolatileLe<u16>,
    /// The used index up to which completed requests have been removed from the log.
    used_idx: VolatileLe<u16>,
}

/// `DescStateSplit`: the state of the request whose head is the descriptor of the same index.
#[repr(C)]
struct Entry {
    inflight: VolatileLe<u16>,
    _unused: [VolatileLe<u16>; 3],
    /// Gives the order in which the requests were taken from the ring.
    counter: VolatileLe<u64>,
}

/// The bytes that each ring has in the log, and the bytes of the whole log.
fn layout(region: InflightRegion) -> Result<(usize, usize)> {
    let InflightRegion { num_queues, queue_size, .. } = region;
    if !(1..=MAX_RINGS).contains(&num_queues) || !(1..=MAX_QUEUE_SIZE).contains(&queue_size) {
        return Err(violation(format_args!(
            "cannot log the requests of {num_queues} rings with {queue_size} entries"
        )));
    }
    let bytes = size_of::<Header>() + usize::from(queue_size) * size_of::<Entry>();
    let stride = bytes.next_multiple_of(ALIGNMENT);
    Ok((stride, stride * usize::from(num_queues)))
}

/// Creates an empty log for the rings that `region` describes, and fills in its location.
pub(super) fn create(region: &mut InflightRegion) -> Result<OwnedFd> {
    (region.len, region.file_offset) = (layout(*region)?.1 as u64, 0);
    let file = memfd_create("blkring-inflight", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    ftruncate(&file, region.len)?;
    fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

/// Maps a log that [`create`] has made, in this server or an earlier one. Returns each ring's part.
pub(super) fn open(region: InflightRegion, file: &OwnedFd) -> Result<Vec<InflightLog>> {
    let (stride, len) = layout(region)?;
    // Any other file could raise SIGBUS.
    if !fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK))
        || fstatfs(file)?.f_type as u32 != libc::TMPFS_MAGIC as u32
        || region.file_offset.saturating_add(len as u64) > fstat(file)?.st_size as u64
    {
        return Err(violation("the in-flight log is too short, or is not a sealed memfd"));
    }
    let pages = Rc::new(Mmap::shared(file, region.file_offset, len)?);
    let (size, offsets) = (region.queue_size, (0..len).step_by(stride));
    Ok(offsets
        .map(|offset| InflightLog { pages: pages.clone(), offset, size, counter: 0 })
        .collect())
}

/// One ring's part of the log. The client can change it, so its contents are not trusted.
pub(super) struct InflightLog {
    pages: Rc<Mmap>,
    offset: usize,
    size: u16,
    counter: u64,
}

impl InflightLog {
    fn parts(&self) -> (&Header, &[Entry]) {
        let header = self.pages.at::<Header>(self.offset);
        // SAFETY: `open` has mapped an aligned header and `size` entries at `offset`, and `pages`
        // keeps them mapped. Their fields are valid for any bytes, and may change at any time.
        unsafe {
            let entries = header.add(1).cast().as_ptr();
            (header.as_ref(), std::slice::from_raw_parts(entries, self.size.into()))
        }
    }

    /// Whether the log has an entry for each descriptor of a ring of `size` entries.
    pub(super) fn covers(&self, size: u16) -> bool {
        size <= self.size
    }

    /// Logs a request that has been taken from the ring.
    pub(super) fn add(&mut self, head: u16) {
        self.counter = self.counter.wrapping_add(1);
        if let Some(entry) = self.parts().1.get(usize::from(head)) {
            entry.counter.set(self.counter);
            entry.inflight.set(1);
        }
    }

    /// Removes the requests that have been published up to `used_idx`. `used_head` returns the head
    /// at an index of the used ring.
    pub(super) fn remove_used(&self, used_idx: u16, used_head: impl Fn(u16) -> u32) {
        let (header, entries) = self.parts();
        let count = used_idx.wrapping_sub(header.used_idx.get()).min(self.size);
        for age in 1..=count {
            if let Some(entry) = entries.get(used_head(used_idx.wrapping_sub(age)) as usize) {
                entry.inflight.set(0);
            }
        }
        header.used_idx.set(used_idx);
    }

    /// Returns the heads of the requests that were taken and never completed, newest first.
    pub(super) fn recover(&mut self, used_idx: u16, used_head: impl Fn(u16) -> u32) -> Vec<u16> {
        // The last server may have crashed between publishing a batch and removing it.
        self.remove_used(used_idx, used_head);
        let (header, entries) = self.parts();
        header.desc_num.set(self.size);
        header.version.set(VERSION);
        let pending = entries.iter().zip(0..).filter(|(entry, _)| entry.inflight.get() != 0);
        let mut pending: Vec<_> =
            pending.map(|(entry, head)| (entry.counter.get(), head)).collect();
        pending.sort_unstable();
        self.counter = pending.last().map_or(0, |(counter, _)| *counter);
        pending.into_iter().rev().map(|(_, head)| head).collect()
    }
}
