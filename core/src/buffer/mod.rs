//! Owned memory. A [`Region`] is cut into [`Buffer`]s, and stays mapped until the last is dropped.

mod count;
mod kind;
mod list;
#[cfg(all(test, loom))]
mod loom_atomic;
#[cfg(all(test, loom))]
mod loom_tests;
mod payload;
mod pool;
mod region;
mod requests;
mod segment;
mod shared;

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};

pub use list::BufferList;
pub(crate) use payload::{Payload, RawPayload};
pub use pool::BufferPool;
pub use region::{Domain, Region, RegionHeader};
use segment::Sizes;
pub use segment::{Segment, Segments};
pub use shared::SharedBuffer;

/// Memory that a device can access, with a single owner. It is shorter than 4 GiB.
///
/// A buffer moves into a [`Request`](crate::Request) and comes back in its
/// [`Completion`](crate::Completion), so no safe program can touch it in between.
#[repr(transparent)]
pub struct Buffer(Segment<'static>);

impl Buffer {
    /// The length that [`set_len`](Self::set_len) can restore.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.0.sizes.capacity() as usize
    }

    /// Sets how many bytes a request will transfer. The contents stay as they are.
    ///
    /// # Panics
    /// If `len` exceeds the capacity.
    #[inline]
    pub fn set_len(&mut self, len: usize) {
        assert!(len <= self.capacity(), "length exceeds the buffer's capacity");
        self.0.sizes = self.0.sizes.with_len(len as u32);
    }

    /// Keeps the first `at` bytes and returns the rest as a buffer of its own.
    ///
    /// # Panics
    /// If `at` exceeds the length.
    #[must_use]
    pub fn split_off(&mut self, at: usize) -> Self {
        assert!(at <= self.len(), "split point exceeds the buffer's length");
        self.0.region().references.increment();
        let sizes = Sizes::new((self.len() - at) as u32, (self.capacity() - at) as u32);
        let tail = Segment { sizes, ..self.0.slice(at, self.len()) };
        self.0.sizes = Sizes::new(at as u32, at as u32);
        Self(tail)
    }

    /// Undoes [`split_off`](Self::split_off). The length then reaches to the end of `tail`'s, so it
    /// includes any bytes that [`set_len`](Self::set_len) had cut from this buffer.
    ///
    /// # Errors
    /// Hands `tail` back unless it starts where this buffer's capacity ends, both were cut from the
    /// same buffer or region, and together they are smaller than 4 GiB.
    pub fn unsplit(&mut self, tail: Self) -> Result<(), Self> {
        let is_next = self.0.region == tail.0.region
            && self.0.start.addr().get() + self.capacity() == tail.0.start.addr().get();
        match self.0.sizes.capacity().checked_add(tail.0.sizes.capacity()) {
            Some(capacity) if is_next => {
                self.0.sizes = Sizes::new((self.capacity() + tail.len()) as u32, capacity);
                Ok(())
            }
            _ => Err(tail),
        }
    }

    /// The buffer's CPU address, DMA address and length.
    #[inline]
    pub fn segment(&self) -> Segment<'_> {
        self.0
    }

    /// Gives up ownership without releasing the region.
    #[inline]
    fn into_segment(self) -> Segment<'static> {
        ManuallyDrop::new(self).0
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    #[allow(unsafe_code, reason = "dereferences the pointer that the buffer owns")]
    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer owns these initialised bytes and holds their region.
        unsafe { self.0.as_slice() }
    }
}

impl DerefMut for Buffer {
    #[inline]
    #[allow(unsafe_code, reason = "dereferences the pointer that the buffer owns")]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { self.0.as_mut_slice() }
    }
}

impl Drop for Buffer {
    #[inline]
    #[allow(unsafe_code, reason = "releases a reference count")]
    fn drop(&mut self) {
        // SAFETY: each buffer holds one reference to its region, and this is its last use.
        unsafe { RegionHeader::release(self.0.region) }
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({} bytes at {:p})", self.len(), self.as_ptr())
    }
}
