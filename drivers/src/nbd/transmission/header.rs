//! Encodes request headers and decodes reply headers in the negotiated format.

use blkring_core::Error;
use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, transmute};

use super::Request;
use crate::nbd::Framing;
use crate::nbd::error::violation;
use crate::nbd::wire::{
    ChunkType, CommandFlags, CommandType, CompactRequest, EXTENDED_REPLY_MAGIC,
    EXTENDED_REQUEST_MAGIC, ExtendedReply, ExtendedRequest, REPLY_FLAG_DONE, REQUEST_MAGIC,
    SIMPLE_REPLY_MAGIC, STRUCTURED_REPLY_MAGIC, SimpleReply, Status, StructuredReply,
};

/// Holds a request header of either size.
pub(super) type RequestBytes = [u8; size_of::<ExtendedRequest>()];

/// How many bytes of [`RequestBytes`] a header in this format occupies.
pub(super) const fn request_bytes(framing: Framing) -> usize {
    match framing {
        Framing::Extended => size_of::<ExtendedRequest>(),
        _ => size_of::<CompactRequest>(),
    }
}

/// Encodes the header of `request`, whose length must be at most `framing.max_length()`.
#[inline]
pub(super) fn encode(request: &Request, cookie: u64, framing: Framing) -> RequestBytes {
    let Request { command, mut flags, offset, length } = *request;
    let (cookie, offset) = (cookie.into(), offset.into());
    if framing == Framing::Extended {
        if command == CommandType::WRITE {
            flags |= CommandFlags::PAYLOAD_LEN;
        }
        let (magic, flags) = (EXTENDED_REQUEST_MAGIC.into(), flags.bits().into());
        transmute!(ExtendedRequest { magic, flags, command, cookie, offset, length: length.into() })
    } else {
        let (magic, flags) = (REQUEST_MAGIC.into(), flags.bits().into());
        let length = (length as u32).into();
        let compact: [u8; size_of::<CompactRequest>()] =
            transmute!(CompactRequest { magic, flags, command, cookie, offset, length });
        let mut bytes = RequestBytes::default();
        bytes[..compact.len()].copy_from_slice(&compact);
        bytes
    }
}

/// The header of a chunk, structured or extended.
#[derive(Clone, Copy)]
pub(super) struct Chunk {
    pub(super) kind: ChunkType,
    pub(super) is_last: bool,
    pub(super) payload_bytes: u64,
}

pub(super) enum Reply {
    Simple(Status),
    /// An extended header also repeats the request's offset.
    Chunk(Chunk, Option<u64>),
}

/// Consumes a `T` from the front of `input`, or returns `None` if it has not all arrived.
#[inline]
pub(super) fn take<T: FromBytes>(input: &mut &[u8]) -> Option<T> {
    let (value, rest) = T::read_from_prefix(input).ok()?;
    *input = rest;
    Some(value)
}

/// Consumes a reply header from the front of `input` if it has all arrived, and returns it with its
/// cookie.
#[inline]
pub(super) fn decode(input: &mut &[u8], framing: Framing) -> Result<Option<(u64, Reply)>, Error> {
    let Ok((magic, _)) = U32::read_from_prefix(input) else { return Ok(None) };
    let chunk = |kind, flags: u16, payload_bytes, offset| {
        Reply::Chunk(Chunk { kind, is_last: flags & REPLY_FLAG_DONE != 0, payload_bytes }, offset)
    };
    Ok(match (magic.get(), framing) {
        (STRUCTURED_REPLY_MAGIC, Framing::Structured) => take::<StructuredReply>(input)
            .map(|h| (h.cookie.get(), chunk(h.chunk, h.flags.get(), h.length.get().into(), None))),
        (EXTENDED_REPLY_MAGIC, Framing::Extended) => take::<ExtendedReply>(input).map(|h| {
            (h.cookie.get(), chunk(h.chunk, h.flags.get(), h.length.get(), Some(h.offset.get())))
        }),
        (SIMPLE_REPLY_MAGIC, Framing::Simple | Framing::Structured) => {
            take::<SimpleReply>(input).map(|h| (h.cookie.get(), Reply::Simple(h.status)))
        }
        _ => return Err(violation(&"the NBD server sent a reply with the wrong magic number")),
    })
}
