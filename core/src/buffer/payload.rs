//! The memory that travels with a request, in one shape whatever it was made from.

use core::hint::assert_unchecked;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use super::list::segments_in;
use super::{Buffer, BufferList, RegionHeader, Segment, Segments};

// A whole word, so that a payload has no padding to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(usize)]
enum Shape {
    /// One segment that is not owned, or none.
    Raw,
    Buffer,
    /// The segment holds an array of segments that are not owned.
    RawList,
    /// The segment is the storage of a [`BufferList`].
    List,
}

/// The bits of a [`Payload`], as a slot keeps them. Copying them moves no ownership.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Data {
    segment: Segment<'static>,
    shape: Shape,
}

impl Data {
    pub(crate) const NONE: Self = Self::raw(Segment::EMPTY);

    #[inline]
    pub(crate) const fn raw(segment: Segment<'static>) -> Self {
        Self { segment, shape: Shape::Raw }
    }

    #[inline]
    pub(crate) fn is_single(&self) -> bool {
        matches!(self.shape, Shape::Raw | Shape::Buffer)
    }

    /// Whether it names memory that the caller of an `unsafe` entry still owns.
    pub(crate) fn is_borrowed(&self) -> bool {
        matches!(self.shape, Shape::Raw | Shape::RawList) && !self.segment.is_empty()
    }

    /// The only segment, or the storage of a list.
    #[inline]
    pub(crate) fn segment(&self) -> Segment<'static> {
        self.segment
    }

    /// The bytes in `window`, given as (skip, length), cut into segments of at most `max_len`.
    ///
    /// # Safety
    /// The payload that these bits came from lives for `'a`.
    pub(crate) unsafe fn segments<'a>(&self, window: (u64, u64), max_len: u32) -> Segments<'a> {
        if self.is_single() {
            return Segments::new(self.segment, &[], window, max_len);
        }
        // SAFETY: both kinds of list are such an array, which lives as long as the payload.
        Segments::new(Segment::EMPTY, unsafe { segments_in(self.segment) }, window, max_len)
    }

    /// Drops the buffers, if there are any.
    ///
    /// # Safety
    /// The caller owns them, and does not use them again.
    #[inline(always)]
    unsafe fn release(self) {
        // In registers, which keeps this small enough to be inlined on cold paths too. A payload
        // that is never dropped then need not be kept in memory.
        #[cold]
        #[inline(never)]
        fn release(
            start: NonNull<u8>,
            [len, capacity]: [u32; 2],
            region: NonNull<RegionHeader>,
            shape: Shape,
        ) {
            let buffer = || Buffer(Segment { start, len, capacity, region, borrow: PhantomData });
            match shape {
                Shape::Raw | Shape::RawList => {}
                Shape::Buffer => drop(buffer()),
                Shape::List => drop(BufferList { storage: buffer() }),
            }
        }
        let Data { segment: Segment { start, len, capacity, region, .. }, shape } = self;
        if shape != Shape::Raw {
            release(start, [len, capacity], region, shape);
        }
    }
}

/// A buffer, a list of buffers, or memory that an `unsafe` caller vouches for.
pub(crate) struct Payload(Data);

impl Payload {
    pub(crate) const NONE: Self = Self(Data::NONE);

    /// # Safety
    /// The memory and its region's header outlive the payload.
    #[inline]
    pub(crate) unsafe fn raw(segment: Segment<'_>) -> Self {
        // SAFETY: the caller's promise.
        Self(Data::raw(unsafe { segment.detach() }))
    }

    /// # Safety
    /// The array, the memory it names and their regions' headers outlive the payload.
    pub(crate) unsafe fn raw_list(segments: &[Segment<'_>]) -> Self {
        let bytes = u32::try_from(size_of_val(segments)).expect("fewer than 100 million segments");
        let segment = Segment::host(NonNull::from(segments).cast(), bytes);
        Self(Data { segment, shape: Shape::RawList })
    }

    /// # Safety
    /// `data` is [`Data::raw`] or came from [`into_data`](Self::into_data), and is taken only once.
    #[inline]
    pub(crate) unsafe fn from_data(data: Data) -> Self {
        // SAFETY: the types promise both. The compiler forgets that when it copies from a slot,
        // and would test again for each `Option` around a completion or a buffer.
        unsafe {
            assert_unchecked(data.shape as usize <= Shape::List as usize);
            assert_unchecked(!data.segment.as_ptr().is_null());
        }
        Self(data)
    }

    #[inline]
    pub(crate) fn into_data(self) -> Data {
        ManuallyDrop::new(self).0
    }

    #[inline]
    pub(crate) fn len(&self) -> u64 {
        if self.0.is_single() {
            return self.0.segment.len() as u64;
        }
        // SAFETY: both kinds of list are such an array, which lives as long as `self`.
        unsafe { segments_in(self.0.segment) }.iter().map(|segment| segment.len() as u64).sum()
    }

    /// The contents, if this is one owned buffer.
    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: `self` owns the buffer, and is borrowed for as long as the bytes are.
        (self.0.shape == Shape::Buffer).then(|| unsafe { self.0.segment.as_slice() })
    }

    #[inline]
    pub(crate) fn into_buffer(self) -> Option<Buffer> {
        let data = self.into_data();
        if data.shape == Shape::Buffer {
            return Some(Buffer(data.segment));
        }
        // Drop glue is not inlined on a cold path, and would keep the payload in memory.
        // SAFETY: the data came from a payload that is gone.
        unsafe { data.release() };
        None
    }

    pub(crate) fn into_list(self) -> Option<BufferList> {
        (self.0.shape == Shape::List)
            .then(|| BufferList { storage: Buffer(self.into_data().segment) })
    }
}

impl From<Buffer> for Payload {
    #[inline]
    fn from(buffer: Buffer) -> Self {
        Self(Data { segment: buffer.into_segment(), shape: Shape::Buffer })
    }
}

impl From<BufferList> for Payload {
    fn from(list: BufferList) -> Self {
        Self(Data { segment: ManuallyDrop::new(list).storage.0, shape: Shape::List })
    }
}

impl Drop for Payload {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the payload owns the data, and this is its last use.
        unsafe { self.0.release() }
    }
}
