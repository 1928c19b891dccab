//! Registered buffers, whose pages the kernel need not look up for each request.
//!
//! They only save time. Memory that cannot be registered is mapped all the same, in the host
//! domain, and requests on it name plain addresses.

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::ptr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::abi;
use super::abi::{Table, Update};
use crate::memory::{Mapped, Mapper, Span};
use crate::sys::user_namespace::is_in_user_namespace;
use crate::{Domain, MemoryRules, Result};

const MAX_REGIONS: usize = 256;

/// The bytes that this process has registered, counted once for each ring as the kernel does.
static PINNED_BYTES: AtomicU64 = AtomicU64::new(0);

/// Takes `len` bytes from half of the memlock limit. The rest is left for the rings themselves,
/// which recent kernels count too, and for the program.
fn reserve(len: usize) -> bool {
    let is_exempt = capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK))
        && !is_in_user_namespace(Path::new("/proc/self"));
    let limit = getrlimit(Resource::Memlock).current.filter(|_| !is_exempt).unwrap_or(u64::MAX);
    let add = |pinned: u64| pinned.checked_add(len as u64).filter(|total| *total <= limit / 2);
    PINNED_BYTES.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok()
}

fn release(len: usize) {
    PINNED_BYTES.fetch_sub(len as u64, Ordering::Relaxed);
}

/// One place in the table: a `struct iovec`.
#[derive(Clone, Copy, Default, PartialEq)]
#[repr(C)]
struct Entry {
    address: usize,
    len: usize,
}

impl Entry {
    const EMPTY: Self = Self { address: 0, len: 0 };

    fn store(self, ring: &OwnedFd, index: usize) -> bool {
        let data = ptr::from_ref(&self).expose_provenance() as u64;
        let mut update = Update { index: index as u32, data, count: 1, ..Update::default() };
        let operation = abi::REGISTER_BUFFERS_UPDATE;
        // SAFETY: the operation takes one update and its size. It changes no memory of ours.
        unsafe { abi::register(ring.as_fd(), operation, &mut update, size_of::<Update>()) == Ok(1) }
    }

    fn pin(self, ring: &OwnedFd, index: usize) -> bool {
        if !reserve(self.len) {
            return false;
        }
        let is_pinned = self.store(ring, index);
        if !is_pinned {
            release(self.len);
        }
        is_pinned
    }

    /// If the kernel refuses, it keeps the old pages, which no request names any more.
    fn unpin(self, ring: &OwnedFd, index: usize) {
        Self::EMPTY.store(ring, index);
        release(self.len);
    }
}

/// Every entry of the table is registered with every one of the rings.
#[derive(Default)]
struct State {
    table: Vec<Entry>,
    rings: Vec<Arc<OwnedFd>>,
}

impl State {
    fn entries(&self) -> impl Iterator<Item = (usize, Entry)> {
        self.table.iter().copied().enumerate().filter(|(_, entry)| *entry != Entry::EMPTY)
    }

    fn insert(&mut self, entry: Entry) -> Option<usize> {
        let index = self.table.iter().position(|entry| *entry == Entry::EMPTY)?;
        let pinned = self.rings.iter().take_while(|ring| entry.pin(ring, index)).count();
        if pinned < self.rings.len() {
            self.rings[..pinned].iter().for_each(|ring| entry.unpin(ring, index));
            return None;
        }
        self.table[index] = entry;
        Some(index)
    }

    /// Registers the whole table with a new ring, or none of it.
    fn copy_to(&self, ring: &OwnedFd) -> bool {
        let count = self.table.len() as u32;
        let mut table = Table { count, flags: abi::RSRC_REGISTER_SPARSE, ..Table::default() };
        let operation = abi::REGISTER_BUFFERS2;
        // SAFETY: the operation takes one table and its size.
        if unsafe { abi::register(ring.as_fd(), operation, &mut table, size_of::<Table>()) }
            .is_err()
        {
            return false;
        }
        let pinned = self.entries().take_while(|(index, entry)| entry.pin(ring, *index)).count();
        let is_whole = pinned == self.entries().count();
        if !is_whole {
            self.entries().take(pinned).for_each(|(index, entry)| entry.unpin(ring, index));
        }
        is_whole
    }
}

/// The memory of one device, registered with each of its rings.
pub(crate) struct Buffers {
    domain: Domain,
    rules: MemoryRules,
    state: Mutex<State>,
}

impl Buffers {
    /// For mappings at multiples of `alignment`. Unless `pins`, none is registered.
    pub(crate) fn new(alignment: u32, pins: bool) -> Arc<Self> {
        let table = vec![Entry::EMPTY; if pins { MAX_REGIONS } else { 0 }];
        Arc::new(Self {
            domain: Domain::unique(),
            rules: MemoryRules { alignment: alignment as usize, pins, ..MemoryRules::default() },
            state: Mutex::new(State { table, rings: Vec::new() }),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps `ring` up to date from now on. Returns the domain of the segments that it has
    /// registered, which is that of no segment if it could not take them all.
    pub(super) fn join(&self, ring: &Arc<OwnedFd>) -> Domain {
        let mut state = self.state();
        if !self.rules.pins || !state.copy_to(ring) {
            return Domain::unique();
        }
        state.rings.push(ring.clone());
        self.domain
    }

    /// Forgets a ring that is about to unregister everything.
    pub(super) fn leave(&self, ring: &Arc<OwnedFd>) {
        let mut state = self.state();
        if let Some(position) = state.rings.iter().position(|known| Arc::ptr_eq(known, ring)) {
            state.rings.swap_remove(position);
            state.entries().for_each(|(_, entry)| release(entry.len));
        }
    }
}

// SAFETY: a span of the domain stays registered under its key with every ring that takes keys.
unsafe impl Mapper for Buffers {
    fn rules(&self) -> MemoryRules {
        self.rules
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        /// The kernel's limit. A larger entry would keep later rings from joining.
        const MAX_BYTES: usize = 1 << 30;
        let entry = Entry { address: span.start.as_ptr().expose_provenance(), len: span.len };
        let may_fit = entry.len <= MAX_BYTES && reserve(entry.len);
        let index = may_fit.then(|| release(entry.len)).and_then(|()| self.state().insert(entry));
        Ok(Mapped {
            domain: index.map_or(Domain::HOST, |_| self.domain),
            dma_address: entry.address as u64,
            key: index.unwrap_or(0) as u32,
        })
    }

    unsafe fn unmap(&self, _: Span<'_>, mapped: Mapped) -> Result<()> {
        if mapped.domain == self.domain {
            let (mut state, index) = (self.state(), mapped.key as usize);
            let entry = std::mem::take(&mut state.table[index]);
            state.rings.iter().for_each(|ring| entry.unpin(ring, index));
        }
        Ok(())
    }
}
