//! Registered (fixed) buffers, whose pages the kernel pins once rather than for each request.
//!
//! They are only an optimisation. Memory that cannot be registered is mapped in the host domain
//! instead, and requests on it use the opcodes that take a plain address.

#![allow(unsafe_code, reason = "implements the unsafe Mapper trait")]

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use crate::memory::{Mapped, Mapper, Span};
use crate::sys::io_uring::buffer_table;
use crate::sys::sync::lock;
use crate::sys::user_namespace::is_in_user_namespace;
use crate::{Domain, MemoryRules, Result};

const MAX_REGIONS: usize = 256;

/// The bytes that this process has registered, counted once for each ring as the kernel does.
static PINNED_BYTES: AtomicU64 = AtomicU64::new(0);

/// Reserves `len` bytes of a budget of half the memlock limit, and returns whether they fit. The
/// other half is left for the program and for the rings themselves, which recent kernels count too.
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

/// An entry of the table of registered buffers.
#[derive(Clone, Copy, Default, PartialEq)]
struct Entry {
    address: usize,
    len: usize,
}

impl Entry {
    const EMPTY: Self = Self { address: 0, len: 0 };

    fn update_table(self, ring: &OwnedFd, index: usize) -> bool {
        buffer_table::update(ring, index as u32, self.address, self.len)
    }

    fn pin(self, ring: &OwnedFd, index: usize) -> bool {
        if !reserve(self.len) {
            return false;
        }
        let is_pinned = self.update_table(ring, index);
        if !is_pinned {
            release(self.len);
        }
        is_pinned
    }

    /// If the update fails, the kernel keeps the old pages pinned. That is harmless, because no
    /// request refers to them any more.
    fn unpin(self, ring: &OwnedFd, index: usize) {
        Self::EMPTY.update_table(ring, index);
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
    fn register_all(&self, ring: &OwnedFd) -> bool {
        if !buffer_table::create(ring, self.table.len() as u32) {
            return false;
        }
        let pinned = self.entries().take_while(|(index, entry)| entry.pin(ring, *index)).count();
        let is_complete = pinned == self.entries().count();
        if !is_complete {
            self.entries().take(pinned).for_each(|(index, entry)| entry.unpin(ring, index));
        }
        is_complete
    }
}

/// The memory of one device, registered with each of its rings.
pub(crate) struct RegisteredBuffers {
    domain: Domain,
    rules: MemoryRules,
    state: Mutex<State>,
}

impl RegisteredBuffers {
    /// Creates an empty table for mappings that are aligned to `alignment`. If `pins` is false, no
    /// memory is ever registered.
    pub(crate) fn new(alignment: u32, pins: bool) -> Arc<Self> {
        let table = vec![Entry::EMPTY; if pins { MAX_REGIONS } else { 0 }];
        Arc::new(Self {
            domain: Domain::unique(),
            rules: MemoryRules { alignment: alignment as usize, pins, ..MemoryRules::default() },
            state: Mutex::new(State { table, rings: Vec::new() }),
        })
    }

    /// Registers every current and future buffer with `ring`, until the result is dropped. If the
    /// ring cannot take all of the current ones, it gets none at all.
    pub(crate) fn register_with(self: &Arc<Self>, ring: Arc<OwnedFd>) -> BufferRegistration {
        let mut state = lock(&self.state);
        let domain = if self.rules.pins && state.register_all(&ring) {
            state.rings.push(ring.clone());
            self.domain
        } else {
            Domain::unique()
        };
        BufferRegistration { domain, buffers: self.clone(), ring }
    }
}

/// Keeps one ring's table of registered buffers up to date.
///
/// Drop it before the ring, which removes its table when it is dropped.
pub(crate) struct BufferRegistration {
    /// Every segment of this domain is registered with the ring, and its key is its buffer index.
    /// If the ring has no registered buffers, this is a domain that no segment has.
    pub(crate) domain: Domain,
    buffers: Arc<RegisteredBuffers>,
    ring: Arc<OwnedFd>,
}

impl Drop for BufferRegistration {
    fn drop(&mut self) {
        let mut state = lock(&self.buffers.state);
        if let Some(position) = state.rings.iter().position(|ring| Arc::ptr_eq(ring, &self.ring)) {
            state.rings.swap_remove(position);
            state.entries().for_each(|(_, entry)| release(entry.len));
        }
    }
}

// SAFETY: until it is unmapped, a span of `self.domain` stays registered at the index in its key,
// with every ring whose `BufferRegistration` has that domain.
unsafe impl Mapper for RegisteredBuffers {
    fn rules(&self) -> MemoryRules {
        self.rules
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        /// The kernel's limit for one buffer. A larger entry in the table would keep every later
        /// ring from registering any buffer.
        const MAX_BYTES: usize = 1 << 30;
        let entry = Entry { address: span.start.as_ptr().expose_provenance(), len: span.len };
        // Test the budget even if there is no ring yet, for the same reason. `insert` then
        // reserves the bytes once for each ring.
        let index = if entry.len <= MAX_BYTES && reserve(entry.len) {
            release(entry.len);
            lock(&self.state).insert(entry)
        } else {
            None
        };
        Ok(Mapped {
            domain: index.map_or(Domain::HOST, |_| self.domain),
            dma_address: entry.address as u64,
            key: index.unwrap_or(0) as u32,
        })
    }

    unsafe fn unmap(&self, _: Span<'_>, mapped: Mapped) -> Result<()> {
        if mapped.domain == self.domain {
            let (mut state, index) = (lock(&self.state), mapped.key as usize);
            let entry = std::mem::take(&mut state.table[index]);
            state.rings.iter().for_each(|ring| entry.unpin(ring, index));
        }
        Ok(())
    }
}
