//! Read-only buffers with several owners.

use core::fmt;
use core::ops::Deref;

use super::Buffer;

/// A read-only [`Buffer`] whose clones share its memory. It can be in several writes at once, on
/// any queues, while the program reads it. No request that fills memory accepts one.
///
/// ```
/// # use blkring_core::devices::NullDevice;
/// # use blkring_core::{Queue, Region, Request, Slot};
/// # let buffer = Region::from_static(vec![0; 16384].leak())?.take(4096)?;
/// # let mut slots = [const { Slot::new() }; 2];
/// # let mut queue = Queue::new(NullDevice::new(1 << 30), &mut slots)?;
/// let page = buffer.into_shared();
/// queue.submit(Request::write_shared(0, page.clone()))?;
/// queue.submit(Request::write_shared(1 << 20, page.clone()))?;
/// assert_eq!(page[0], 0);
///
/// queue.poll();
/// while let Some(completion) = queue.pop() {
///     completion.result?;
/// }
/// let mut buffer = page.try_into_buffer().expect("the completions held the other clones");
/// buffer[0] = 1;
/// # Ok::<(), blkring_core::Error>(())
/// ```
// Every clone holds a `Buffer` of the same bytes, so none may be exposed or borrowed mutably
// unless it is the only one.
pub struct SharedBuffer(pub(super) Buffer);

impl Buffer {
    /// Makes the buffer read-only and cloneable, without copying it.
    ///
    /// The clones need a reference count. A buffer from a [`BufferPool`](crate::BufferPool) has one
    /// to itself, but the buffers of one [`Region`](crate::Region) share theirs, as do the parts of
    /// a split buffer. For those, this allocates a count if the `std` feature is on. Without it,
    /// the other holders of the count are treated as clones by
    /// [`try_into_buffer`](SharedBuffer::try_into_buffer).
    #[inline]
    pub fn into_shared(self) -> SharedBuffer {
        #[cfg(feature = "std")]
        if !self.0.region().references.is_unique() {
            return clone_count::allocate(self);
        }
        SharedBuffer(self)
    }
}

impl SharedBuffer {
    /// The buffer that this was made from, if there is no other clone. A clone that is in a request
    /// or a completion counts too.
    ///
    /// # Errors
    /// Hands this clone back if there is another.
    #[inline]
    pub fn try_into_buffer(self) -> Result<Buffer, Self> {
        if !self.0.0.region().references.is_unique() {
            return Err(self);
        }
        #[cfg(feature = "std")]
        if self.0.0.region().is_clone_count {
            // SAFETY: only `clone_count::allocate` sets the flag, and this is the only clone.
            #[allow(unsafe_code, reason = "frees the count")]
            return Ok(unsafe { clone_count::free(self) });
        }
        Ok(self.0)
    }
}

impl Clone for SharedBuffer {
    #[inline]
    fn clone(&self) -> Self {
        let segment = self.0.0;
        segment.region().references.increment();
        Self(Buffer(segment))
    }
}

impl Deref for SharedBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for SharedBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedBuffer({} bytes at {:p})", self.len(), self.as_ptr())
    }
}

/// A reference count on the heap, for the clones of a buffer that shares its region's count.
#[cfg(feature = "std")]
#[allow(unsafe_code, reason = "frees a box through a pointer to its header")]
mod clone_count {
    use core::ptr::NonNull;
    use std::boxed::Box;

    use super::super::{Buffer, RegionHeader, Segment, SharedBuffer};

    /// The header comes first, so that a pointer to it leads back here.
    #[repr(C)]
    struct CloneCount {
        header: RegionHeader,
        original: Buffer,
    }

    pub(super) fn allocate(original: Buffer) -> SharedBuffer {
        let segment = original.0;
        // SAFETY: the header is stored with `original`, which keeps its region alive.
        let mut header = unsafe { segment.region().with_new_count(release) };
        header.is_clone_count = true;
        let region = NonNull::from(Box::leak(Box::new(CloneCount { header, original }))).cast();
        SharedBuffer(Buffer(Segment { region, ..segment }))
    }

    /// # Safety
    /// `last` is the only clone of a result of [`allocate`].
    pub(super) unsafe fn free(last: SharedBuffer) -> Buffer {
        let header = last.0.into_segment().region;
        // SAFETY: `allocate` leaked this box, and nothing else refers to it.
        unsafe { Box::from_raw(header.cast::<CloneCount>().as_ptr()) }.original
    }

    unsafe fn release(header: NonNull<RegionHeader>) {
        // SAFETY: `allocate` leaked this box, and the last clone is gone.
        drop(unsafe { Box::from_raw(header.cast::<CloneCount>().as_ptr()) });
    }
}
