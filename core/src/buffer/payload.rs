//! The memory of a request. A buffer, a shared buffer, a range of either, a list of buffers and raw
//! memory all have one representation.

#![allow(unsafe_code, reason = "moves ownership of buffers in and out of plain copyable data")]

use core::hint::{assert_unchecked, cold_path};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::NonNull;

use super::kind::{PayloadKind, Placement};
use super::list::segments_in;
use super::segment::Sizes;
use super::{Buffer, BufferList, RegionHeader, Segment, Segments, SharedBuffer};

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
        Self { segment, kind: PayloadKind::RAW }
    }

    #[inline]
    pub(crate) fn is_single(&self) -> bool {
        self.kind.is_single()
    }

    /// Whether this is raw memory, which the caller of `Request::raw` still owns.
    pub(crate) fn is_borrowed(&self) -> bool {
        matches!(self.kind, PayloadKind::RAW | PayloadKind::RAW_LIST) && !self.segment.is_empty()
    }

    /// The only segment, or the storage of a list. For a range of a buffer, it is that range.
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

    /// The buffer in which the segment is a range at `placement`.
    #[inline]
    fn whole(&self, placement: Placement) -> Segment<'static> {
        // SAFETY: `narrow` advanced the start by this much, within the buffer.
        let start = unsafe { self.segment.start.sub(placement.skipped_bytes as usize) };
        Segment { start, sizes: self.segment.sizes.with_len(placement.buffer_len), ..self.segment }
    }

    /// The whole buffer, if the payload is a [`Buffer`] or a range of one.
    #[inline]
    fn unique_buffer(&self) -> Option<Segment<'static>> {
        if self.kind == PayloadKind::BUFFER {
            return Some(self.segment);
        }
        cold_path();
        self.kind.as_buffer_range().map(|placement| self.whole(placement))
    }

    /// The whole buffer, if the payload is a [`SharedBuffer`] or a range of one.
    #[inline]
    fn shared_buffer(&self) -> Option<Segment<'static>> {
        if self.kind == PayloadKind::SHARED {
            return Some(self.segment);
        }
        self.kind.as_shared_range().map(|placement| self.whole(placement))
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
            sizes: Sizes,
            region: NonNull<RegionHeader>,
            kind: PayloadKind,
        ) {
            let buffer = || Buffer(Segment { start, sizes, region, borrow: PhantomData });
            match kind {
                PayloadKind::RAW | PayloadKind::RAW_LIST => {}
                PayloadKind::LIST => drop(BufferList { storage: buffer() }),
                // Every other kind holds one reference to its region.
                _ => drop(buffer()),
            }
        }
        let RawPayload { segment: Segment { start, sizes, region, .. }, kind } = self;
        if kind != PayloadKind::RAW {
            release(start, sizes, region, kind);
        }
    }
}

/// A buffer, a list of buffers, or raw memory whose validity an `unsafe` caller guarantees.
///
/// The payload of a [`SharedBuffer`] is only ever given to a write or an append. Other threads may
/// be reading its bytes, so nothing may write them or borrow them mutably.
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
        Self(RawPayload { segment, kind: PayloadKind::RAW_LIST })
    }

    #[inline]
    pub(super) fn shared(buffer: SharedBuffer) -> Self {
        Self(RawPayload { segment: buffer.0.into_segment(), kind: PayloadKind::SHARED })
    }

    #[inline]
    #[track_caller]
    pub(super) fn buffer_range(buffer: Buffer, range: Range<usize>) -> Self {
        Self::from(buffer).narrow(range, PayloadKind::buffer_range)
    }

    #[inline]
    #[track_caller]
    pub(super) fn shared_range(buffer: SharedBuffer, range: Range<usize>) -> Self {
        Self::shared(buffer).narrow(range, PayloadKind::shared_range)
    }

    /// Turns the payload of a whole buffer into that of `range`. The capacity stays the buffer's.
    #[inline]
    #[track_caller]
    fn narrow(mut self, range: Range<usize>, kind: impl FnOnce(Placement) -> PayloadKind) -> Self {
        let segment = &mut self.0.segment;
        let is_inside = range.start <= range.end && range.end <= segment.len();
        assert!(is_inside, "the range is not within the buffer's length");
        // A placement must skip less than the buffer's length, so an empty range is moved to the
        // start, and an empty buffer is left as it is.
        if !segment.is_empty() {
            let skipped_bytes = if range.is_empty() { 0 } else { range.start as u32 };
            self.0.kind = kind(Placement { skipped_bytes, buffer_len: segment.sizes.len() });
            // SAFETY: the range is within the buffer.
            segment.start = unsafe { segment.start.add(skipped_bytes as usize) };
            segment.sizes = segment.sizes.with_len(range.len() as u32);
        }
        self
    }

    /// # Safety
    /// `data` is [`RawPayload::raw`] or came from [`into_raw`](Self::into_raw), and is taken only once.
    #[inline]
    pub(crate) unsafe fn from_raw(data: RawPayload) -> Self {
        // SAFETY: a `NonNull` is not null. The compiler loses that fact when it copies from a slot,
        // and would test it again for each `Option` around a completion or a buffer.
        unsafe { assert_unchecked(!data.segment.as_ptr().is_null()) };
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

    /// The contents of the whole buffer, if this is one buffer or a range of one.
    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        let whole = self.0.unique_buffer().or_else(|| self.0.shared_buffer())?;
        // SAFETY: `self` holds the buffer, and is borrowed for as long as the bytes are.
        Some(unsafe { whole.as_slice() })
    }

    #[inline]
    pub(crate) fn into_buffer(self) -> Option<Buffer> {
        let data = self.into_raw();
        if let Some(whole) = data.unique_buffer() {
            return Some(Buffer(whole));
        }
        // SAFETY: `self` owned the buffers and has been consumed, so they are released only once.
        unsafe { data.release() };
        None
    }

    #[inline]
    pub(super) fn into_shared(self) -> Option<SharedBuffer> {
        let whole = self.0.shared_buffer()?;
        core::mem::forget(self);
        Some(SharedBuffer(Buffer(whole)))
    }

    pub(crate) fn into_list(self) -> Option<BufferList> {
        (self.0.kind == PayloadKind::LIST)
            .then(|| BufferList { storage: Buffer(self.into_raw().segment) })
    }
}

impl From<Buffer> for Payload {
    #[inline]
    fn from(buffer: Buffer) -> Self {
        Self(RawPayload { segment: buffer.into_segment(), kind: PayloadKind::BUFFER })
    }
}

impl From<BufferList> for Payload {
    fn from(list: BufferList) -> Self {
        Self(RawPayload { segment: ManuallyDrop::new(list).storage.0, kind: PayloadKind::LIST })
    }
}

impl Drop for Payload {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the payload owns the data, and this is its last use.
        unsafe { self.0.release() }
    }
}
