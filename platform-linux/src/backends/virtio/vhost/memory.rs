//! Maps memory for a vhost device: allocates DMA addresses, keeps the table of regions, and
//! quiesces the queues if the device needs that for a change.
#![allow(unsafe_code, reason = "implements `Mapper`, whose addresses the device uses for DMA")]

use std::fs::File;
use std::mem::offset_of;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use blkring_drivers::virtio::spec::ring::RingHeader;
use blkring_drivers::virtio::{Features, RingAddresses};

use crate::backends::virtio::QuiesceBarrier;
use crate::memory::iova::IovaSpace;
use crate::memory::{Host, Mapped, Mapper, Span};
use crate::sys::deadline::Deadline;
use crate::sys::mmap::page_size;
use crate::sys::sync::lock;
use crate::{Context, Domain, Error, ErrorKind, MemoryRules, Result};

/// The number of mappings that are reserved for the driver's rings and indirect tables.
const DRIVER_MAPPINGS: u64 = 2;
const DRAIN_POLL_INTERVAL: Duration = Duration::from_micros(20);

/// A range of a file that is mapped for the device.
pub(in crate::backends::virtio) struct Region {
    pub dma_address: u64,
    pub len: u64,
    #[cfg_attr(not(feature = "vhost-vdpa"), allow(dead_code))]
    pub cpu_address: u64,
    pub file: File,
    pub file_offset: u64,
}

/// How a transport tells its device about mappings.
pub(in crate::backends::virtio) trait RegionTable: Send + Sync {
    /// Maps `new`. `all` lists every region, and ends with `new`.
    fn add(&self, new: &Region, all: &[Region]) -> Result<()>;

    /// Unmaps `old`, leaving the regions in `rest`. A vhost-user backend that has disconnected
    /// counts as having done so.
    fn remove(&self, old: &Region, rest: &[Region]) -> Result<()>;

    /// Whether the device may still complete its requests in flight.
    fn is_alive(&self) -> bool;
}

/// A transport's constraints on mapping memory.
pub(in crate::backends::virtio) struct MemoryLimits {
    pub iova_range: RangeInclusive<u64>,
    pub max_mappings: u64,
    /// Set if mapping or unmapping makes the device drop all its mappings, so that it must first
    /// complete its requests in flight.
    pub barrier: Option<Arc<QuiesceBarrier>>,
    /// How long to wait for those requests.
    pub timeout: Duration,
}

struct State {
    regions: Vec<Region>,
    iova_space: IovaSpace,
    /// The split rings to drain before a change. `None` while the device is reset, when there is
    /// nothing to wait for.
    rings: Option<Vec<RingAddresses>>,
}

/// The [`Mapper`] of a vhost device. It does not keep the device open.
pub(in crate::backends::virtio) struct VhostMapper {
    table: Weak<dyn RegionTable>,
    limits: MemoryLimits,
    domain: Domain,
    state: Mutex<State>,
}

impl VhostMapper {
    pub(in crate::backends::virtio) fn new(
        table: &Arc<impl RegionTable + 'static>,
        limits: MemoryLimits,
    ) -> Arc<Self> {
        let iova_space =
            IovaSpace::new(std::slice::from_ref(&limits.iova_range), page_size() as u64);
        let state = Mutex::new(State { regions: Vec::new(), iova_space, rings: None });
        let table = Arc::downgrade(table) as Weak<dyn RegionTable>;
        Arc::new(Self { table, limits, domain: Domain::unique(), state })
    }

    /// The driver's HAL, which allocates memory that is mapped through this mapper.
    pub(in crate::backends::virtio) fn hal(self: &Arc<Self>) -> Host {
        // SAFETY: only this mapper creates buffers of its domain. DMA is cache-coherent, because
        // the device is either a process on this machine or hardware that the kernel requires to
        // be coherent.
        unsafe { Host::new(self.domain, self.clone(), None) }
    }

    pub(in crate::backends::virtio) fn barrier(&self) -> Option<Arc<QuiesceBarrier>> {
        self.limits.barrier.clone()
    }

    /// Records a ring that must be drained before a change. Packed rings are not tracked, because
    /// the backends that need draining do not support them.
    pub(in crate::backends::virtio) fn track_ring(&self, ring: &RingAddresses, features: Features) {
        let split = Some(*ring).filter(|_| !features.contains(Features::RING_PACKED));
        lock(&self.state).rings.get_or_insert_default().extend(split);
    }

    /// Stops tracking the rings, when the device is reset.
    pub(in crate::backends::virtio) fn untrack_rings(&self) {
        lock(&self.state).rings = None;
    }

    #[cfg(feature = "vhost-vdpa")]
    pub(in crate::backends::virtio) fn with_regions<R>(
        &self,
        work: impl FnOnce(&[Region]) -> R,
    ) -> R {
        work(&lock(&self.state).regions)
    }

    /// Runs `change`. If the device needs it, this first quiesces the queues and waits for their
    /// requests in flight.
    fn change_mappings<R>(
        &self,
        table: &dyn RegionTable,
        change: impl FnOnce(&mut State) -> Result<R>,
    ) -> Result<R> {
        let Some(guard) = self.limits.barrier.as_deref().and_then(QuiesceBarrier::quiesce) else {
            return change(&mut lock(&self.state));
        };
        let deadline = Deadline::after(self.limits.timeout);
        loop {
            let (has_expired, is_quiesced, mut state) =
                (deadline.has_expired(), guard.is_quiesced(), lock(&self.state));
            if state.rings.is_none() || is_quiesced && (state.is_drained() || !table.is_alive()) {
                return change(&mut state);
            }
            drop(state);
            if has_expired {
                let timeout = self.limits.timeout;
                let cause =
                    format!("timed out after {timeout:?} waiting for the requests in flight");
                return Err(Error::new(ErrorKind::TimedOut, cause));
            }
            std::thread::sleep(DRAIN_POLL_INTERVAL);
        }
    }
}

impl State {
    /// Whether each ring's used index has caught up with its available index.
    fn is_drained(&self) -> bool {
        let mut rings = self.rings.iter().flatten();
        rings.all(|ring| self.read_idx(ring.driver_area) == self.read_idx(ring.device_area))
    }

    /// Reads the `idx` field of the available or used ring at DMA address `area`. It reads through
    /// the file, because the ring's memory belongs to a queue on another thread.
    fn read_idx(&self, area: u64) -> Option<[u8; 2]> {
        let contains_area = |region: &&Region| area.wrapping_sub(region.dma_address) < region.len;
        let region = self.regions.iter().find(contains_area)?;
        let area_offset = region.file_offset + (area - region.dma_address);
        let (mut idx, offset) = ([0; 2], area_offset + offset_of!(RingHeader, idx) as u64);
        region.file.read_exact_at(&mut idx, offset).ok().map(|()| idx)
    }
}

// SAFETY: the domain is unique to this device, and a DMA address is reused only after the device
// has unmapped it.
unsafe impl Mapper for VhostMapper {
    fn rules(&self) -> MemoryRules {
        let max_mappings = self.limits.max_mappings.saturating_sub(DRIVER_MAPPINGS).max(1);
        // Report that memory may be pinned even for vhost-user, because the backend may map it for
        // hardware of its own.
        MemoryRules { max_mappings, needs_fd: true, pins: true, ..Default::default() }
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        let table = self.table.upgrade().ok_or(ErrorKind::Gone)?;
        let (len, cpu_address) = (span.len as u64, span.start.addr().get() as u64);
        let (fd, file_offset) = span.file.ok_or(ErrorKind::InvalidInput)?;
        let file = File::from(fd.try_clone_to_owned()?);
        check_file(&file, file_offset, len)?;
        let add = |state: &mut State| {
            let max_mappings = self.limits.max_mappings;
            if state.regions.len() as u64 >= max_mappings {
                let cause = format!("the device supports only {max_mappings} memory regions");
                return Err(
                    Error::new(ErrorKind::OutOfMemory, cause).hint("use fewer and larger ones")
                );
            }
            let full =
                || Error::new(ErrorKind::OutOfMemory, "the device has no free address range");
            let dma_address = state.iova_space.allocate(len).ok_or_else(full)?;
            state.regions.push(Region { dma_address, len, cpu_address, file, file_offset });
            table.add(&state.regions[state.regions.len() - 1], &state.regions).inspect_err(
                |_| {
                    state.regions.pop();
                    state.iova_space.release(dma_address, len);
                },
            )?;
            Ok(Mapped { domain: self.domain, dma_address, key: 0 })
        };
        self.change_mappings(&*table, add).context(format_args!("cannot map {len} bytes"))
    }

    unsafe fn unmap(&self, _: Span<'_>, mapped: Mapped) -> Result<()> {
        let is_target = |region: &Region| region.dma_address == mapped.dma_address;
        let Some(table) = self.table.upgrade() else {
            lock(&self.state).regions.retain(|region| !is_target(region));
            return Ok(());
        };
        let remove = |state: &mut State| {
            let Some(index) = state.regions.iter().position(is_target) else { return Ok(()) };
            let old = state.regions.remove(index);
            table.remove(&old, &state.regions)?;
            state.iova_space.release(old.dma_address, old.len);
            Ok(())
        };
        self.change_mappings(&*table, remove).context("cannot unmap a region")
    }
}

/// Checks that the range lies inside the file. A backend that accessed memory beyond the end of the
/// file would be killed by SIGBUS, and the disk would be lost with it.
fn check_file(file: &File, offset: u64, len: u64) -> Result<()> {
    let metadata = file.metadata()?;
    let is_inside =
        offset.checked_add(len).is_some_and(|end| !metadata.is_file() || end <= metadata.len());
    if !is_inside || !offset.is_multiple_of(page_size() as u64) {
        let cause = "a mapping must start on a page boundary and lie inside its file";
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    struct AcceptingTable;

    impl RegionTable for AcceptingTable {
        fn add(&self, _: &Region, _: &[Region]) -> Result<()> {
            Ok(())
        }

        fn remove(&self, _: &Region, _: &[Region]) -> Result<()> {
            Ok(())
        }

        fn is_alive(&self) -> bool {
            true
        }
    }

    /// This happens when a poll waits for the device's lock, while the thread that holds the lock
    /// is mapping memory to restart the device.
    #[test]
    fn a_mapping_change_never_deadlocks_with_a_poll_that_waits_for_it() {
        let (table, barrier) = (Arc::new(AcceptingTable), Arc::new(QuiesceBarrier::new(1)));
        let limits = MemoryLimits {
            iova_range: 0..=u32::MAX.into(),
            max_mappings: 8,
            barrier: Some(barrier.clone()),
            timeout: DRAIN_POLL_INTERVAL,
        };
        let memory = VhostMapper::new(&table, limits);
        let change = || memory.change_mappings(&*table, |_| Ok(())).map_err(|error| error.kind());
        for (rings, outcome) in [(None, Ok(())), (Some(Vec::new()), Err(ErrorKind::TimedOut))] {
            lock(&memory.state).rings = rings;
            let poll = || {
                assert_eq!(std::thread::scope(|scope| scope.spawn(change).join().unwrap()), outcome)
            };
            assert!(barrier.run_unless_quiesced(0, poll));
            assert_eq!(change(), Ok(()));
        }
    }
}
