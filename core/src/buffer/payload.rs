//! The memory of a request. One buffer, a list of buffers and raw memory all have one
//! representation.

#![allow(unsafe_code, reason = "moves ownership of buffers in and out of plain copyable data")]

use core::hint::assert_unchecked;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use super::list::segments_in;
use super::{Buffer, BufferList, RegionHeader, Segment, Segments};

// A whole word, so that a payload has no padding to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(usize)]
enum PayloadKind {
    /// One segment that is not owned, or none.
    Raw,
    Buffer,
    /// The segment holds an array of segments that are not owned.
    RawList,
    /// The segment is the storage of a [`BufferList`].
    List,
}

/// A [`Payload`] in the form that a slot stores. It is `Copy`, and a copy does not own the memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RawPayload {
    segment: Segment<'static>,
    kind: PayloadKind,
}

impl RawPayload {
    pub(crate) const NONE: Self = Self::raw(Segment::EMPTY);

    #[inline]
    pub(crate) const fn raw(segment: Segment<'static>) -> Self {
        Self { segment, kind: PayloadKind::Raw }
    }

    #[inline]
    pub(crate) fn is_single(&self) -> bool {
        matches!(self.kind, PayloadKind::Raw | PayloadKind::Buffer)
    }

    /// Whether this is raw memory, which the caller of `Request::raw` still owns.
    pub(crate) fn is_borrowed(&self) -> bool {
        matches!(self.kind, PayloadKind::Raw | PayloadKind::RawList) && !self.segment.is_empty()
    }

    /// The only segment, or the storage of a list.
    #[inline]
    pub(crate) fn segment(&self) -> Segment<'static> {
        self.segment
    }

    /// The bytes in `window`, given as (skip, length), cut into segments of at most `max_len`.
    ///
    /// # Safety
    /// The payload that this came from lives for `'a`.
    pub(crate) unsafe fn segments<'a>(&self, window: (u64, u64), max_len: u32) -> Segments<'a> {
        if self.is_single() {
            return Segments::new(self.segment, &[], window, max_len);
        }
        // SAFETY: both kinds of list are an array of segments, which lives as long as the payload.
        Segments::new(Segment::EMPTY, unsafe { segments_in(self.segment) }, window, max_len)
    }

    /// Drops the buffers, if there are any.
    ///
    /// # Safety
    /// The caller owns them, and does not use them again.
    #[inline(always)]
    unsafe fn release(self) {
        // The fields are passed in registers. That keeps the caller small enough to be inlined on
        // cold paths too, so the compiler need not spill a payload that is never dropped.
        #[cold]
        #[inline(never)]
        fn release(
            start: NonNull<u8>,
            [len, capacity]: [u32; 2],
            region: NonNull<RegionHeader>,
            kind: PayloadKind,
        ) {
            let buffer = || Buffer(Segment { start, len, capacity, region, borrow: PhantomData });
            match kind {
                PayloadKind::Raw | PayloadKind::RawList => {}
                PayloadKind::Buffer => drop(buffer()),
                PayloadKind::List => drop(BufferList { storage: buffer() }),
            }
        }
        let RawPayload { segment: Segment { start, len, capacity, region, .. }, kind } = self;
        if kind != PayloadKind::Raw {
            release(start, [len, capacity], region, kind);
        }
    }
}

/// A buffer, a list of buffers, or raw memory whose validity an `unsafe` caller guarantees.
pub(crate) struct Payload(RawPayload);

impl Payload {
    pub(crate) const NONE: Self = Self(RawPayload::NONE);

    /// # Safety
    /// The memory and its region's header outlive the payload.
    #[inline]
    pub(crate) unsafe fn raw(segment: Segment<'_>) -> Self {
        // SAFETY: the caller guarantees that the region outlives the payload.
        Self(RawPayload::raw(unsafe { segment.detach() }))
    }

    /// # Safety
    /// The array, the memory it names and their regions' headers outlive the payload.
    pub(crate) unsafe fn raw_list(segments: &[Segment<'_>]) -> Self {
        let bytes = u32::try_from(size_of_val(segments)).expect("fewer than 100 million segments");
        let segment = Segment::host(NonNull::from(segments).cast(), bytes);
        Self(RawPayload { segment, kind: PayloadKind::RawList })
    }

    /// # Safety
    /// `data` is [`RawPayload::raw`] or came from [`into_raw`](Self::into_raw), and is taken only once.
    #[inline]
    pub(crate) unsafe fn from_raw(data: RawPayload) -> Self {
        // SAFETY: an enum holds a valid discriminant, and a `NonNull` is not null. The compiler
        // loses those facts when it copies from a slot, and would test them again for each `Option`
        // around a completion or a buffer.
        unsafe {
            assert_unchecked(data.kind as usize <= PayloadKind::List as usize);
            assert_unchecked(!data.segment.as_ptr().is_null());
        }
        Self(data)
    }

    #[inline]
    pub(crate) fn into_raw(self) -> RawPayload {
        ManuallyDrop::new(self).0
    }

    #[inline]
    pub(crate) fn len(&self) -> u64 {
        if self.0.is_single() {
            return self.0.segment.len() as u64;
        }
        // SAFETY: both kinds of list are an array of segments, which lives as long as `self`.
        unsafe { segments_in(self.0.segment) }.iter().map(|segment| segment.len() as u64).sum()
    }

    /// The contents, if this is one owned buffer.
    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: `self` owns the buffer, and is borrowed for as long as the bytes are.
        (self.0.kind == PayloadKind::Buffer).then(|| unsafe { self.0.segment.as_slice() })
    }

    #[inline]
    pub(crate) fn into_buffer(self) -> Option<Buffer> {
        let data = self.into_raw();
        if data.kind == PayloadKind::Buffer {
            return Some(Buffer(data.segment));
        }
        // SAFETY: `self` owned the buffers and has been consumed, so they are released only once.
        unsafe { data.release() };
        None
    }

    pub(crate) fn into_list(self) -> Option<BufferList> {
        (self.0.kind == PayloadKind::List)
            .then(|| BufferList { storage: Buffer(self.into_raw().segment) })
    }
}

impl From<Buffer> for Payload {
    #[inline]
    fn from(buffer: Buffer) -> Self {
        Self(RawPayload { segment: buffer.into_segment(), kind: PayloadKind::Buffer })
    }
}

impl From<BufferList> for Payload {
    fn from(list: BufferList) -> Self {
        Self(RawPayload { segment: ManuallyDrop::new(list).storage.0, kind: PayloadKind::List })
    }
}

impl Drop for Payload {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the payload owns the data, and this is its last use.
        unsafe { self.0.release() }
    }
}
