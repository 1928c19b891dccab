//! A fixed set of buffers that return when they are dropped.
//!
//! Each buffer is lent under a [`RegionHeader`] of its own, whose release function marks it free.
//! The free buffers are a bitmap. Unlike a linked list, that is lock-free with only the
//! pointer-sized atomics that every target has, because it has no ABA problem.

#![allow(unsafe_code, reason = "keeps its state in a buffer's memory, as there is no allocator")]

use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::count::{AtomicUsize, RefCount};
use super::{Buffer, RegionHeader, Segment};
use crate::{Error, ErrorKind};

const WORD_BITS: usize = usize::BITS as usize;
const TOO_SMALL: Error =
    Error::new(ErrorKind::OutOfMemory, &"the pool's storage is too small for its buffers");

/// A fixed set of [`Buffer`]s, each of which returns to the pool when it is dropped.
///
/// A buffer that was split or shared returns when its last part or clone is dropped. Clones of the
/// pool share its buffers. Taking and returning one are lock-free and allocate nothing. The memory
/// is freed once the pool and all its buffers are gone, in any order.
///
/// ```
/// use blkring_core::{BufferPool, Region};
///
/// # let memory: &'static mut [u8] = vec![0; 32768].leak();
/// let mut region = Region::from_static(memory)?;
/// let storage = region.take(BufferPool::storage_bytes(4))?;
/// let pool = BufferPool::new(storage, (0..4).map_while(|_| region.take(4096).ok()))?;
///
/// let buffer = pool.take().expect("all four are free");
/// assert_eq!(pool.available(), 3);
/// drop(buffer);
/// assert_eq!(pool.available(), 4);
/// # Ok::<(), blkring_core::Error>(())
/// ```
pub struct BufferPool(NonNull<State>);

// SAFETY: once the pool is made, only the atomics of its state change, and its buffers are `Send`.
unsafe impl Send for BufferPool {}
// SAFETY: as for `Send`.
unsafe impl Sync for BufferPool {}

/// The start of the storage. The entries follow, and then the bitmap.
#[repr(align(8))]
struct State {
    /// One for each clone of the pool, and one for each buffer that is lent.
    references: RefCount,
    /// How many set bits of `free` no call of `take` has reserved.
    available: AtomicUsize,
    /// The word of `free` that was last used, where the next search starts.
    recent_word: AtomicUsize,
    entries: NonNull<[Entry]>,
    /// One bit for each entry, which is set while its buffer is in the pool.
    free: NonNull<[AtomicUsize]>,
    storage: Buffer,
}

/// The header comes first, so that a pointer to it leads back here.
#[repr(C)]
struct Entry {
    header: RegionHeader,
    /// It keeps the memory mapped, and is never dereferenced.
    original: Buffer,
    state: NonNull<State>,
}

const _: () = assert!(align_of::<State>() >= align_of::<Entry>());

impl BufferPool {
    /// The bytes of storage that a pool of `count` buffers needs, at any alignment.
    pub const fn storage_bytes(count: usize) -> usize {
        let bitmap_bytes = count.div_ceil(WORD_BITS) * size_of::<AtomicUsize>();
        let fixed_bytes = align_of::<State>() + size_of::<State>();
        count.saturating_mul(size_of::<Entry>()).saturating_add(fixed_bytes + bitmap_bytes)
    }

    /// A pool of `buffers` that keeps its own state in `storage`.
    ///
    /// # Errors
    /// If `storage` is shorter than [`storage_bytes`](Self::storage_bytes), or is mapped for a
    /// device, which could then rewrite it. Use a region of [`Domain::HOST`](crate::Domain::HOST).
    pub fn new(storage: Buffer, buffers: impl IntoIterator<Item = Buffer>) -> Result<Self, Error> {
        Self::build(storage, &mut buffers.into_iter())
    }

    fn build(storage: Buffer, buffers: &mut dyn Iterator<Item = Buffer>) -> Result<Self, Error> {
        if !storage.0.region().is_host_only() {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                &"a pool's state cannot be stored in memory that is mapped for a device",
            ));
        }
        let (start, storage_len) = (storage.0.start, storage.len());
        if storage_len < Self::storage_bytes(0) {
            return Err(TOO_SMALL);
        }
        let padding = start.addr().get().wrapping_neg() % align_of::<State>();
        // SAFETY: the storage is ours, and has room for the padding and the state.
        let (state, first_entry) = unsafe {
            let state = start.add(padding).cast::<State>();
            let first_entry = state.add(1).cast::<Entry>();
            state.write(State {
                references: RefCount::new(),
                available: AtomicUsize::new(0),
                recent_word: AtomicUsize::new(0),
                entries: NonNull::slice_from_raw_parts(first_entry, 0),
                free: NonNull::slice_from_raw_parts(NonNull::dangling(), 0),
                storage,
            });
            (state, first_entry)
        };
        // After an error or a panic, dropping this frees the entries that exist by then.
        let pool = Self(state);

        let mut count = 0;
        for original in buffers {
            if storage_len < Self::storage_bytes(count + 1) {
                return Err(TOO_SMALL);
            }
            // SAFETY: the header is stored with `original`, which keeps its region alive. The
            // storage has room for this entry, and nothing else has seen the state yet.
            unsafe {
                let header = original.0.region().with_new_count(return_to_pool);
                first_entry.add(count).write(Entry { header, original, state });
                count += 1;
                (*state.as_ptr()).entries = NonNull::slice_from_raw_parts(first_entry, count);
            }
        }

        let words = count.div_ceil(WORD_BITS);
        // SAFETY: `storage_bytes` includes the bitmap, and nothing else has seen the state yet.
        unsafe {
            let first_word = first_entry.add(count).cast::<AtomicUsize>();
            for word in 0..words {
                let bits = WORD_BITS.min(count - word * WORD_BITS);
                first_word.add(word).write(AtomicUsize::new(usize::MAX >> (WORD_BITS - bits)));
            }
            (*state.as_ptr()).free = NonNull::slice_from_raw_parts(first_word, words);
            (*state.as_ptr()).available = AtomicUsize::new(count);
        }
        Ok(pool)
    }

    /// Takes a buffer, or returns `None` if all are in use. It has the length with which it was
    /// given to the pool, and the contents that its last user left.
    pub fn take(&self) -> Option<Buffer> {
        let state = self.state();
        state.available.fetch_update(Acquire, Relaxed, |count| count.checked_sub(1)).ok()?;
        let index = state.clear_free_bit();
        state.references.increment();
        // SAFETY: a bit is set only for an entry that exists, and the pool keeps that alive.
        let (region, entry) = unsafe {
            let entry = state.entries.cast::<Entry>().add(index);
            (entry.cast::<RegionHeader>(), entry.as_ref())
        };
        entry.header.references.reset();
        Some(Buffer(Segment { region, ..entry.original.0 }))
    }

    /// How many buffers are in the pool now.
    pub fn available(&self) -> usize {
        self.state().available.load(Relaxed)
    }

    /// How many buffers the pool has, including those in use.
    pub fn capacity(&self) -> usize {
        self.state().entries.len()
    }

    fn state(&self) -> &State {
        // SAFETY: `self` holds a reference to the state.
        unsafe { self.0.as_ref() }
    }
}

impl State {
    fn bitmap(&self) -> &[AtomicUsize] {
        // SAFETY: `build` initialised these words in the storage, which `self` owns.
        unsafe { self.free.as_ref() }
    }

    /// Clears one set bit and returns its index. The caller has reserved one in `available`, so
    /// the search passes a word twice only if another thread has taken a buffer meanwhile.
    fn clear_free_bit(&self) -> usize {
        let clear_lowest = |bits: usize| Some(bits & bits.checked_sub(1)?);
        let (bitmap, mut word) = (self.bitmap(), self.recent_word.load(Relaxed));
        loop {
            if let Ok(bits) = bitmap[word].fetch_update(Acquire, Relaxed, clear_lowest) {
                self.recent_word.store(word, Relaxed);
                return word * WORD_BITS + bits.trailing_zeros() as usize;
            }
            word = if word + 1 == bitmap.len() { 0 } else { word + 1 };
        }
    }
}

/// The release function of every entry's header.
unsafe fn return_to_pool(header: NonNull<RegionHeader>) {
    let entry = header.cast::<Entry>();
    // SAFETY: the header is the start of an entry. `take` added a reference to the state for this
    // buffer, which `pool` takes over.
    let pool = BufferPool(unsafe { entry.as_ref() }.state);
    let state = pool.state();
    // SAFETY: the entry is an element of this array.
    let index = unsafe { entry.offset_from_unsigned(state.entries.cast()) };
    state.bitmap()[index / WORD_BITS].fetch_or(1 << (index % WORD_BITS), Release);
    state.recent_word.store(index / WORD_BITS, Relaxed);
    state.available.fetch_add(1, Release);
}

impl Clone for BufferPool {
    fn clone(&self) -> Self {
        self.state().references.increment();
        Self(self.0)
    }
}

impl Drop for BufferPool {
    fn drop(&mut self) {
        if !self.state().references.decrement() {
            return;
        }
        // SAFETY: that was the last reference, so no buffer is lent and nothing else uses the
        // state. The storage is zeroed because padding has left some of its bytes uninitialised,
        // and it may itself return to a pool.
        unsafe {
            let State { entries, storage, .. } = self.0.read();
            entries.drop_in_place();
            storage.0.start.write_bytes(0, storage.0.len());
        }
    }
}

impl fmt::Debug for BufferPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BufferPool({} of {} available)", self.available(), self.capacity())
    }
}
