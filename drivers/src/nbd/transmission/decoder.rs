//! Matches the bytes that a server sends to the requests in flight.
//!
//! A fault that leaves the stream in step fails one request; any other is returned, and ends the
//! connection. Each kind of chunk is limited per request, so the bytes that a server can make the
//! client take are bounded by what the client asked for.

use blkring_core::{Error, ErrorKind};
use zerocopy::big_endian::{U32, U64};

use super::header::{self, Chunk, Reply, take};
use super::table::{NO_MEMORY, Slot, Table};
use super::{Owner, StatusExtent};
use crate::nbd::error::{from_status, violation};
use crate::nbd::wire::{
    ChunkType, CommandType, CompactExtent, ErrorHeader, ExtendedExtent, Hole, Status,
};
use crate::nbd::{Export, Framing};

/// "Structured reply types": a server sends at most 2^20 extents in a chunk.
const MAX_EXTENTS: u64 = 1 << 20;
/// An error chunk with the longest message that it can describe, and an offset.
const MAX_ERROR_BYTES: u64 = (size_of::<ErrorHeader>() + u16::MAX as usize + 8) as u64;

const MALFORMED: Error = violation(&"the NBD server sent a malformed chunk");
const MISPLACED: Error = violation(&"the NBD server's reply does not suit the request");

/// The variable part of a reply, after its fixed fields.
#[derive(Clone, Copy, Debug)]
enum Body {
    /// The bytes `at..end` of a read.
    Data { at: usize, end: usize },
    /// `next` has all but the length and state of the next of `count` extents.
    Extents { next: StatusExtent, count: u32 },
    /// Bytes of no use, such as an error's message.
    Skip { bytes: usize },
}

const EMPTY: Body = Body::Skip { bytes: 0 };

#[derive(Clone, Copy, Debug)]
struct Current {
    slot: u16,
    is_last: bool,
    body: Body,
}

#[derive(Debug)]
pub(super) struct Decoder {
    pub(super) export: Export,
    coverage_key: u64,
    /// Whether ESHUTDOWN ends the connection, and not just its request.
    pub(super) leaves_on_shutdown: bool,
    /// `None` between chunks.
    current: Option<Current>,
}

impl Decoder {
    pub(super) fn new(export: Export, coverage_key: u64) -> Self {
        Self { export, coverage_key, leaves_on_shutdown: false, current: None }
    }

    pub(super) fn restart(&mut self, export: Export) {
        (self.export, self.current) = (export, None);
    }

    pub(super) fn is_mid_chunk(&self) -> bool {
        self.current.is_some()
    }

    /// Takes what it can off the front of `input`. Less than 64 bytes are left, and none if
    /// [`data_due`](Self::data_due) then has an answer.
    #[inline]
    pub(super) fn feed(
        &mut self,
        input: &mut &[u8],
        table: &mut Table,
        slots: &mut [Slot],
        owner: &mut impl Owner,
    ) -> Result<(), Error> {
        loop {
            let mut current = match self.current.take() {
                Some(current) => current,
                None => match self.begin(input, slots, owner)? {
                    Some(current) => current,
                    None => return Ok(()),
                },
            };
            let slot = &mut slots[usize::from(current.slot)];
            if !self.take_body(&mut current.body, input, slot, owner)? {
                self.current = Some(current);
                return Ok(());
            }
            if current.is_last {
                let result = self.verdict(slot);
                if self.leaves_on_shutdown && result.is_err_and(|it| it.kind() == ErrorKind::Gone) {
                    return result.map(drop);
                }
                table.finish(slot, owner, result);
            }
        }
    }

    /// If the next bytes are a read's data: the memory where they belong.
    #[inline]
    pub(super) fn data_due<'a>(&self, slots: &[Slot], owner: &'a mut impl Owner) -> &'a mut [u8] {
        let Some(Current { slot, body: Body::Data { at, end }, .. }) = self.current else {
            return &mut [];
        };
        let piece = owner.destination(slots[usize::from(slot)].id, at);
        let bytes = piece.len().min(end - at);
        &mut piece[..bytes]
    }

    /// Records that `bytes` went straight into the memory from [`data_due`](Self::data_due).
    #[inline]
    pub(super) fn data_arrived(&mut self, bytes: usize) {
        if let Some(Current { body: Body::Data { at, .. }, .. }) = &mut self.current {
            *at += bytes;
        }
    }

    /// Takes a header together with the fixed fields of its payload, or nothing.
    #[inline]
    fn begin(
        &self,
        input: &mut &[u8],
        slots: &mut [Slot],
        owner: &mut impl Owner,
    ) -> Result<Option<Current>, Error> {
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
        Ok(Some(Current { slot: cookie as u16, is_last, body }))
    }

    #[inline]
    fn begin_simple(&self, status: Status, slot: &mut Slot) -> Result<Body, Error> {
        match (status, slot.request.command) {
            (Status::OK, CommandType::READ) if self.export.framing == Framing::Simple => self
                .claim(slot, slot.request.offset, slot.request.length)
                .map(|(at, end)| Body::Data { at, end }),
            (Status::OK, CommandType::READ) => Err(MISPLACED),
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
                // Only a read of nothing may be answered with nothing.
                let length = payload_bytes.checked_sub(size_of::<U64>() as u64);
                let length = length.filter(|&length| length > 0 || is_last).ok_or(MALFORMED)?;
                let Some(offset) = take::<U64>(input) else { return Ok(None) };
                let (at, end) = self.claim(slot, offset.get(), length)?;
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
            _ => Err(MISPLACED),
        }
    }

    /// Books a part of a read, and returns its start and end within the read.
    #[inline]
    fn claim(&self, slot: &mut Slot, offset: u64, length: u64) -> Result<(usize, usize), Error> {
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
        let (mut at, end) = self.claim(slot, hole.offset.get(), hole.length.get().into())?;
        while at < end {
            let piece = destination(owner, slot.id, at, end - at)?;
            piece.fill(0);
            at += piece.len();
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
        // The fixed fields happen to be half the size of an extent in both forms.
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

    /// Takes what has arrived of `body`, and returns whether that is all of it.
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
                    let piece = destination(owner, slot.id, *at, input.len().min(*end - *at))?;
                    let data;
                    (data, *input) = input.split_at(piece.len());
                    piece.copy_from_slice(data);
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

    /// The result of a request whose reply is over.
    #[inline]
    fn verdict(&self, slot: &Slot) -> Result<u64, Error> {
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

/// Between 1 and `bytes` bytes of a read's buffer, from `at`.
#[inline]
fn destination(
    owner: &mut impl Owner,
    id: u16,
    at: usize,
    bytes: usize,
) -> Result<&mut [u8], Error> {
    let piece = owner.destination(id, at);
    match piece.len().min(bytes) {
        0 => Err(NO_MEMORY),
        bytes => Ok(&mut piece[..bytes]),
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
    let bytes = (payload_bytes - header_bytes) as usize;
    if usize::from(header.message_length.get()) > bytes {
        return Err(MALFORMED);
    }
    let chunks = slot.progress.error_chunks.checked_add(1);
    slot.progress.error_chunks = chunks.ok_or(violation(&"the NBD server sent endless errors"))?;
    slot.progress.error.get_or_insert(from_status(header.status));
    Ok(Some(Body::Skip { bytes }))
}
