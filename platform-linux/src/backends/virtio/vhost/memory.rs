//! The memory that a vhost device can reach, and the driver's HAL on top of it.

use std::fs::File;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use blkring_drivers::virtio::{Features, RingAddresses};

use crate::backends::virtio::Gate;
use crate::memory::iova::IovaSpace;
use crate::memory::{Host, Mapped, Mapper, Span};
use crate::sys::clock::now;
use crate::sys::mmap::page_size;
use crate::sys::sync::lock;
use crate::{Context, Domain, Error, ErrorKind, MemoryRules, Result};

/// Mappings that the driver's own rings and tables may take.
const OWN_MAPPINGS: u64 = 2;
const PAUSE: Duration = Duration::from_micros(20);

/// One mapping.
pub(in crate::backends::virtio) struct Region {
    pub dma_address: u64,
    pub len: u64,
    #[cfg_attr(not(feature = "vhost-vdpa"), allow(dead_code))]
    pub cpu_address: u64,
    pub file: File,
    pub file_offset: u64,
}

/// How a transport tells its device about mappings.
pub(in crate::backends::virtio) trait Table: Send + Sync {
    /// `all` ends with the new one.
    fn add(&self, new: &Region, all: &[Region]) -> Result<()>;

    /// It succeeds if the device is gone.
    fn remove(&self, old: &Region, rest: &[Region]) -> Result<()>;

    /// Whether the device may still finish the requests that it has.
    fn is_alive(&self) -> bool;
}

/// What a transport says about its device's memory.
pub(in crate::backends::virtio) struct Abilities {
    pub addresses: RangeInclusive<u64>,
    pub max_mappings: u64,
    /// Set if a change makes the device drop all its mappings, and so must wait for its requests.
    pub gate: Option<Arc<Gate>>,
    pub timeout: Duration,
}

struct State {
    regions: Vec<Region>,
    addresses: IovaSpace,
    /// The split rings of a device that runs. One that is reset has nothing to wait for.
    rings: Option<Vec<RingAddresses>>,
}

/// The [`Mapper`] of a vhost device. It does not keep the device open.
pub(in crate::backends::virtio) struct Memory {
    table: Weak<dyn Table>,
    abilities: Abilities,
    domain: Domain,
    state: Mutex<State>,
}

impl Memory {
    pub(in crate::backends::virtio) fn new(
        table: &Arc<impl Table + 'static>,
        abilities: Abilities,
    ) -> Arc<Self> {
        let addresses =
            IovaSpace::new(std::slice::from_ref(&abilities.addresses), page_size() as u64);
        let state = Mutex::new(State { regions: Vec::new(), addresses, rings: None });
        let table = Arc::downgrade(table) as Weak<dyn Table>;
        Arc::new(Self { table, abilities, domain: Domain::unique(), state })
    }

    pub(in crate::backends::virtio) fn gate(&self) -> Option<Arc<Gate>> {
        self.abilities.gate.clone()
    }

    /// Notes a ring whose requests a change waits for. The backends that need this have no packed ones.
    pub(in crate::backends::virtio) fn watch(&self, ring: &RingAddresses, features: Features) {
        let split = Some(*ring).filter(|_| !features.contains(Features::RING_PACKED));
        lock(&self.state).rings.get_or_insert_default().extend(split);
    }

    /// Forgets the rings of a device that is reset.
    pub(in crate::backends::virtio) fn unwatch(&self) {
        lock(&self.state).rings = None;
    }

    #[cfg(feature = "vhost-vdpa")]
    pub(in crate::backends::virtio) fn with_regions<R>(
        &self,
        work: impl FnOnce(&[Region]) -> R,
    ) -> R {
        work(&lock(&self.state).regions)
    }

    /// Runs `change` at a moment when the device can take it.
    fn when_safe<R>(
        &self,
        table: &dyn Table,
        change: impl FnOnce(&mut State) -> Result<R>,
    ) -> Result<R> {
        let Some(gate) = self.abilities.gate.as_deref().and_then(Gate::close) else {
            return change(&mut lock(&self.state));
        };
        let deadline = now().saturating_add(self.abilities.timeout);
        loop {
            let (is_late, is_still, mut state) =
                (now() >= deadline, gate.is_still(), lock(&self.state));
            if state.rings.is_none() || is_still && (state.is_drained() || !table.is_alive()) {
                return change(&mut state);
            }
            drop(state);
            if is_late {
                let cause = "the device did not finish its requests in time";
                return Err(Error::new(ErrorKind::TimedOut, cause));
            }
            std::thread::sleep(PAUSE);
        }
    }
}

impl State {
    fn is_drained(&self) -> bool {
        let mut rings = self.rings.iter().flatten();
        rings.all(|ring| self.index(ring.driver_area) == self.index(ring.device_area))
    }

    /// The index of the available or used ring at `area`.
    fn index(&self, area: u64) -> Option<[u8; 2]> {
        let holds = |region: &&Region| area.wrapping_sub(region.dma_address) < region.len;
        let region = self.regions.iter().find(holds)?;
        let (mut index, offset) = ([0; 2], region.file_offset + (area - region.dma_address) + 2);
        region.file.read_exact_at(&mut index, offset).ok().map(|()| index)
    }
}

// SAFETY: the domain is this device's alone, and an address is reused only once it is unmapped.
unsafe impl Mapper for Memory {
    fn rules(&self) -> MemoryRules {
        let max_mappings = self.abilities.max_mappings.saturating_sub(OWN_MAPPINGS).max(1);
        // Even a backend that is a process may hand the memory to devices of its own.
        MemoryRules { max_mappings, needs_fd: true, pins: true, ..Default::default() }
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        let table = self.table.upgrade().ok_or(ErrorKind::Gone)?;
        let (len, cpu_address) = (span.len as u64, span.start.addr().get() as u64);
        let (fd, file_offset) = span.file.ok_or(ErrorKind::InvalidInput)?;
        let file = File::from(fd.try_clone_to_owned()?);
        check_file(&file, file_offset, len)?;
        let add = |state: &mut State| {
            let most = self.abilities.max_mappings;
            if state.regions.len() as u64 >= most {
                let cause = format!("the device takes only {most} memory regions");
                return Err(
                    Error::new(ErrorKind::OutOfMemory, cause).hint("use fewer and larger ones")
                );
            }
            let full =
                || Error::new(ErrorKind::OutOfMemory, "the device has no free address range");
            let dma_address = state.addresses.allocate(len).ok_or_else(full)?;
            state.regions.push(Region { dma_address, len, cpu_address, file, file_offset });
            table.add(&state.regions[state.regions.len() - 1], &state.regions).inspect_err(
                |_| {
                    state.regions.pop();
                    state.addresses.release(dma_address, len);
                },
            )?;
            Ok(Mapped { domain: self.domain, dma_address, key: 0 })
        };
        self.when_safe(&*table, add).context(format_args!("cannot map {len} bytes"))
    }

    unsafe fn unmap(&self, _: Span<'_>, mapped: Mapped) -> Result<()> {
        let is_it = |region: &Region| region.dma_address == mapped.dma_address;
        let Some(table) = self.table.upgrade() else {
            lock(&self.state).regions.retain(|region| !is_it(region));
            return Ok(());
        };
        let remove = |state: &mut State| {
            let Some(index) = state.regions.iter().position(is_it) else { return Ok(()) };
            let old = state.regions.remove(index);
            table.remove(&old, &state.regions)?;
            state.addresses.release(old.dma_address, old.len);
            Ok(())
        };
        self.when_safe(&*table, remove).context("cannot unmap a region")
    }
}

/// A backend that maps beyond the end of a file dies of it, and takes the disk with it.
fn check_file(file: &File, offset: u64, len: u64) -> Result<()> {
    let metadata = file.metadata()?;
    let is_inside =
        offset.checked_add(len).is_some_and(|end| !metadata.is_file() || end <= metadata.len());
    if !is_inside || !offset.is_multiple_of(page_size() as u64) {
        let cause = "a mapping must be whole pages inside its file";
        return Err(Error::new(ErrorKind::InvalidInput, cause));
    }
    Ok(())
}

impl Memory {
    pub(in crate::backends::virtio) fn hal(self: &Arc<Self>) -> Host {
        // SAFETY: only `Memory` makes buffers of its domain. The device is a process on this
        // machine, or one that the kernel requires to be coherent.
        unsafe { Host::new(self.domain, self.clone(), None) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Willing;

    impl Table for Willing {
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

    /// Such a poll waits for the device's lock, which a thread that restarts it holds as it maps.
    #[test]
    fn a_change_never_hangs_on_a_poll_that_waits_for_it() {
        let (table, gate) = (Arc::new(Willing), Arc::new(Gate::new(1)));
        let abilities = Abilities {
            addresses: 0..=u32::MAX.into(),
            max_mappings: 8,
            gate: Some(gate.clone()),
            timeout: PAUSE,
        };
        let memory = Memory::new(&table, abilities);
        let change = || memory.when_safe(&*table, |_| Ok(())).map_err(|error| error.kind());
        for (rings, outcome) in [(None, Ok(())), (Some(Vec::new()), Err(ErrorKind::TimedOut))] {
            lock(&memory.state).rings = rings;
            let poll = || {
                assert_eq!(std::thread::scope(|scope| scope.spawn(change).join().unwrap()), outcome)
            };
            assert!(gate.pass(0, poll));
            assert_eq!(change(), Ok(()));
        }
    }
}
