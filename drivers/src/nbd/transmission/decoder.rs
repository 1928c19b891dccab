//! Matches the bytes that a server sends to the requests in flight.
//!
//! An error after which the next header can still be found fails only its request. Any other error
//! is returned, and ends the connection. Each type of chunk is limited per request, so the amount
//! of data that a server can make the client receive is bounded by what was requested.

use blkring_core::Error;
use zerocopy::big_endian::{U32, U64};

use super::header::{self, Chunk, Reply, take};
use super::table::{BUFFER_TOO_SHORT, Slot, Table};
use super::{Owner, StatusExtent};
use crate::nbd::error::{from_status, is_shutdown, violation};
use crate::nbd::wire::{
    ChunkType, CommandType, CompactExtent, ErrorHeader, ExtendedExtent, Hole, Status,
};
use crate::nbd::{Export, Framing};

/// "Structured reply types": a server sends at most 2^20 extents in a chunk.
const MAX_EXTENTS: u64 = 1 << 20;
/// The payload length of an error chunk with the longest possible message and an offset.
const MAX_ERROR_BYTES: u64 = (size_of::<ErrorHeader>() + u16::MAX as usize + 8) as u64;

const MALFORMED: Error = violation(&"the NBD server sent a malformed chunk");
const WRONG_REPLY_TYPE: Error =
    violation(&"the NBD server's reply type is invalid for the request");

/// The variable part of a reply, after its fixed fields.
#[derive(Clone, Copy, Debug)]
enum Body {
    /// The bytes `at..end` of a read.
    Data { at: usize, end: usize },
    /// A list of `count` extents. `next` describes the next one, except for its length and state.
    Extents { next: StatusExtent, count: u32 },
    /// Bytes to discard, such as the message of an error chunk.
    Skip { bytes: usize },
}

const EMPTY: Body = Body::Skip { bytes: 0 };

#[derive(Clone, Copy, Debug)]
struct CurrentChunk {
    slot: u16,
    is_last: bool,
    body: Body,
}

#[derive(Debug)]
pub(super) struct Decoder {
    pub(super) export: Export,
    coverage_key: u64,
    /// Whether `NBD_ESHUTDOWN` ends the connection rather than only failing its request.
    pub(super) disconnects_on_shutdown: bool,
    /// `None` between chunks.
    current: Option<CurrentChunk>,
}

impl Decoder {
    pub(super) fn new(export: Export, coverage_key: u64) -> Self {
        Self { export, coverage_key, disconnects_on_shutdown: false, current: None }
    }

    pub(super) fn restart(&mut self, export: Export) {
        (self.export, self.current) = (export, None);
    }

    pub(super) fn is_mid_chunk(&self) -> bool {
        self.current.is_some()
    }

    /// Decodes as much as possible from the front of `input`. Fewer than 64 bytes remain, and none
    /// remain if [`direct_buffer`](Self::direct_buffer) then returns a buffer.
    #[inline]
    pub(super) fn feed(
        &mut self,
        input: &mut &[u8],
        table: &mut Table,
        slots: &mut [Slot],
        owner: &mut impl Owner,
    ) -> Result<(), Error> {
        // `NBD_ESHUTDOWN` is reported last, because the replies after it may answer writes.
        let mut outcome = Ok(());
        loop {
            let mut current = match self.current.take() {
                Some(current) => current,
                None => match self.begin(input, slots, owner)? {
                    Some(current) => current,
                    None => return outcome,
                },
            };
            let slot = &mut slots[usize::from(current.slot)];
            if !self.take_body(&mut current.body, input, slot, owner)? {
                self.current = Some(current);
                return outcome;
            }
            if current.is_last {
                match self.final_result(slot) {
                    Err(error) if self.disconnects_on_shutdown && is_shutdown(error) => {
                        slot.hold();
                        outcome = Err(error);
                    }
                    result => table.finish(slot, owner, result),
                }
            }
        }
    }

    /// If the next bytes of the stream are read data, returns the buffer that they belong in.
    /// Otherwise returns an empty slice.
    #[inline]
    pub(super) fn direct_buffer<'a>(
        &self,
        slots: &[Slot],
        owner: &'a mut impl Owner,
    ) -> &'a mut [u8] {
        let Some(CurrentChunk { slot, body: Body::Data { at, end }, .. }) = self.current else {
            return &mut [];
        };
        let segment = owner.destination(slots[usize::from(slot)].id, at);
        let bytes = segment.len().min(end - at);
        &mut segment[..bytes]
    }

    /// Records that `bytes` were received directly into the buffer from
    /// [`direct_buffer`](Self::direct_buffer).
    #[inline]
    pub(super) fn advance_direct(&mut self, bytes: usize) {
        if let Some(CurrentChunk { body: Body::Data { at, .. }, .. }) = &mut self.current {
            *at += bytes;
        }
    }

    /// Consumes a header and the fixed fields of its payload. Consumes nothing and returns `None`
    /// if they have not all arrived.
    #[inline]
    fn begin(
        &self,
        input: &mut &[u8],
        slots: &mut [Slot],
        owner: &mut impl Owner,
    ) -> Result<Option<CurrentChunk>, Error> {
        let mut rest = *input;
        let Some((cookie, reply)) = header::decode(&mut rest, self.export.framing)? else {
            return Ok(None);
        };
        let slot = Table::find(slots, cookie)?;
        let (is_last, body) = match reply {
            Reply::Simple(status) => (true, Some(self.begin_simple(status, slot)?)),
            Reply::Chunk(_, Some(offset)) if offset != slot.request.offset => {
                return Err(violation(
                    &"the NBD server's reply has another offset than the request",
                ));
            }
            Reply::Chunk(chunk, _) => {
                (chunk.is_last, self.begin_chunk(chunk, &mut rest, slot, owner)?)
            }
        };
        let Some(body) = body else { return Ok(None) };
        *input = rest;
        Ok(Some(CurrentChunk { slot: cookie as u16, is_last, body }))
    }

    #[inline]
    fn begin_simple(&self, status: Status, slot: &mut Slot) -> Result<Body, Error> {
        match (status, slot.request.command) {
            (Status::OK, CommandType::READ) if self.export.framing == Framing::Simple => self
                .record_coverage(slot, slot.request.offset, slot.request.length)
                .map(|(at, end)| Body::Data { at, end }),
            (Status::OK, CommandType::READ) => Err(WRONG_REPLY_TYPE),
            (Status::OK, _) => Ok(EMPTY),
            _ => {
                slot.progress.error.get_or_insert(from_status(status));
                Ok(EMPTY)
            }
        }
    }

    #[inline]
    fn begin_chunk(
        &self,
        chunk: Chunk,
        input: &mut &[u8],
        slot: &mut Slot,
        owner: &mut impl Owner,
    ) -> Result<Option<Body>, Error> {
        let Chunk { kind, is_last, payload_bytes } = chunk;
        match (kind, slot.request.command) {
            (ChunkType::OFFSET_DATA, CommandType::READ) => {
                // A data chunk may be empty only as the last chunk, which a read of length 0 needs.
                let length = payload_bytes.checked_sub(size_of::<U64>() as u64);
                let length = length.filter(|&length| length > 0 || is_last).ok_or(MALFORMED)?;
                let Some(offset) = take::<U64>(input) else { return Ok(None) };
                let (at, end) = self.record_coverage(slot, offset.get(), length)?;
                Ok(Some(Body::Data { at, end }))
            }
            (ChunkType::NONE, _) if is_last && payload_bytes == 0 => Ok(Some(EMPTY)),
            (ChunkType::NONE, _) => Err(MALFORMED),
            (ChunkType::OFFSET_HOLE, CommandType::READ) => {
                self.begin_hole(payload_bytes, input, slot, owner)
            }
            (_, CommandType::BLOCK_STATUS) if kind == self.status_chunk() => {
                self.begin_extents(payload_bytes, input, slot)
            }
            _ if kind.is_error() => begin_error(payload_bytes, input, slot),
            _ => Err(WRONG_REPLY_TYPE),
        }
    }

    /// Records that a chunk covers part of a read, and returns its start and end within the read.
    #[inline]
    fn record_coverage(
        &self,
        slot: &mut Slot,
        offset: u64,
        length: u64,
    ) -> Result<(usize, usize), Error> {
        let total = slot.request.length;
        let start = offset.wrapping_sub(slot.request.offset);
        if start > total || length > total - start {
            return Err(violation(&"the NBD server sent a chunk that lies outside the read"));
        }
        // `Table::insert` keeps a read's length within 32 bits.
        if !slot.progress.coverage.add(start as u32, length as u32, total as u32, self.coverage_key)
        {
            return Err(violation(&"the NBD server sent chunks that overlap"));
        }
        Ok((start as usize, (start + length) as usize))
    }

    fn begin_hole(
        &self,
        payload_bytes: u64,
        input: &mut &[u8],
        slot: &mut Slot,
        owner: &mut impl Owner,
    ) -> Result<Option<Body>, Error> {
        if payload_bytes != size_of::<Hole>() as u64 {
            return Err(MALFORMED);
        }
        let Some(hole) = take::<Hole>(input) else { return Ok(None) };
        if hole.length == 0 {
            return Err(MALFORMED);
        }
        let (mut at, end) =
            self.record_coverage(slot, hole.offset.get(), hole.length.get().into())?;
        while at < end {
            let segment = destination(owner, slot.id, at, end - at)?;
            segment.fill(0);
            at += segment.len();
        }
        Ok(Some(EMPTY))
    }

    fn status_chunk(&self) -> ChunkType {
        match self.export.framing {
            Framing::Extended => ChunkType::BLOCK_STATUS_EXT,
            _ => ChunkType::BLOCK_STATUS,
        }
    }

    fn begin_extents(
        &self,
        payload_bytes: u64,
        input: &mut &[u8],
        slot: &mut Slot,
    ) -> Result<Option<Body>, Error> {
        let extended = self.export.framing == Framing::Extended;
        // In both formats, the fixed fields are half the size of one extent descriptor.
        let extent_bytes =
            if extended { size_of::<ExtendedExtent>() } else { size_of::<CompactExtent>() } as u64;
        let count = payload_bytes / extent_bytes;
        if payload_bytes % extent_bytes != extent_bytes / 2 || !(1..=MAX_EXTENTS).contains(&count) {
            return Err(MALFORMED);
        }
        let Some(id) = take::<U32>(input) else { return Ok(None) };
        if extended {
            let Some(stated) = take::<U32>(input) else { return Ok(None) };
            if u64::from(stated.get()) != count {
                return Err(MALFORMED);
            }
        }
        let context = self.export.context_ids.iter().position(|&known| known == Some(id.get()));
        let context = context.filter(|context| slot.progress.contexts & (1 << context) == 0);
        let context =
            context.ok_or(violation(&"the NBD server sent an unknown or repeated context"))?;
        slot.progress.contexts |= 1 << context;
        let next = StatusExtent { context, index: 0, distance: 0, length: 0, state: 0 };
        Ok(Some(Body::Extents { next, count: count as u32 }))
    }

    /// Consumes what has arrived of `body`, and returns whether the body is complete.
    #[inline]
    fn take_body(
        &self,
        body: &mut Body,
        input: &mut &[u8],
        slot: &mut Slot,
        owner: &mut impl Owner,
    ) -> Result<bool, Error> {
        match body {
            Body::Data { at, end } => {
                while *at < *end && !input.is_empty() {
                    let segment = destination(owner, slot.id, *at, input.len().min(*end - *at))?;
                    let data;
                    (data, *input) = input.split_at(segment.len());
                    segment.copy_from_slice(data);
                    *at += data.len();
                }
                Ok(at == end)
            }
            Body::Skip { bytes } => {
                let skipped = input.len().min(*bytes);
                *input = &input[skipped..];
                *bytes -= skipped;
                Ok(*bytes == 0)
            }
            Body::Extents { next, count } => self.take_extents(next, *count, input, slot, owner),
        }
    }

    fn take_extents(
        &self,
        next: &mut StatusExtent,
        count: u32,
        input: &mut &[u8],
        slot: &mut Slot,
        owner: &mut impl Owner,
    ) -> Result<bool, Error> {
        while next.index < count {
            let fields = match self.export.framing {
                Framing::Extended => take(input).map(|e: ExtendedExtent| (e.length, e.state)),
                _ => take(input).map(|e: CompactExtent| (e.length.into(), e.state.into())),
            };
            let Some((length, state)) = fields else { return Ok(false) };
            (next.length, next.state) = (length.get(), state.get());
            if next.length == 0 {
                return Err(violation(&"the NBD server sent an empty extent"));
            }
            slot.progress.extents_kept += u32::from(owner.extent(slot.id, *next));
            next.index += 1;
            next.distance = next.distance.saturating_add(next.length);
        }
        Ok(true)
    }

    /// The result of a request whose last chunk has arrived.
    #[inline]
    fn final_result(&self, slot: &Slot) -> Result<u64, Error> {
        let Slot { request, progress, .. } = slot;
        if let Some(error) = progress.error {
            return Err(error);
        }
        match request.command {
            CommandType::READ
                if !progress.coverage.is_exact(request.length as u32, self.coverage_key) =>
            {
                Err(violation(&"the NBD server reported success without sending all the data"))
            }
            CommandType::BLOCK_STATUS if progress.contexts != self.export.context_mask() => {
                Err(violation(&"the NBD server reported success without sending the extents"))
            }
            _ => Ok(progress.extents_kept.into()),
        }
    }
}

/// Returns at least 1 and at most `bytes` bytes of a read's buffer, starting at `at`.
#[inline]
fn destination(
    owner: &mut impl Owner,
    id: u16,
    at: usize,
    bytes: usize,
) -> Result<&mut [u8], Error> {
    let segment = owner.destination(id, at);
    match segment.len().min(bytes) {
        0 => Err(BUFFER_TOO_SHORT),
        bytes => Ok(&mut segment[..bytes]),
    }
}

#[cold]
fn begin_error(
    payload_bytes: u64,
    input: &mut &[u8],
    slot: &mut Slot,
) -> Result<Option<Body>, Error> {
    let header_bytes = size_of::<ErrorHeader>() as u64;
    if !(header_bytes..=MAX_ERROR_BYTES).contains(&payload_bytes) {
        return Err(MALFORMED);
    }
    let Some(header) = take::<ErrorHeader>(input) else { return Ok(None) };
    // The message is skipped by the chunk's length. Its own length is ignored, because nbd-server
    // 3.25 to 3.27 sends that in host byte order.
    let bytes = (payload_bytes - header_bytes) as usize;
    let chunks = slot.progress.error_chunks.checked_add(1);
    slot.progress.error_chunks =
        chunks.ok_or(violation(&"the NBD server sent too many error chunks"))?;
    slot.progress.error.get_or_insert(from_status(header.status));
    Ok(Some(Body::Skip { bytes }))
}
