//! Messages of the transmission phase.

use bitflags::bitflags;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// Starts a [`CompactRequest`].
pub const REQUEST_MAGIC: u32 = 0x2560_9513;
/// Starts an [`ExtendedRequest`].
pub const EXTENDED_REQUEST_MAGIC: u32 = 0x21e4_1c71;
/// Starts a [`SimpleReply`].
pub const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
/// Starts a [`StructuredReply`].
pub const STRUCTURED_REPLY_MAGIC: u32 = 0x668e_33ef;
/// Starts an [`ExtendedReply`].
pub const EXTENDED_REPLY_MAGIC: u32 = 0x6e8a_278c;
/// Marks the last chunk of a reply.
pub const REPLY_FLAG_DONE: u16 = 1 << 0;
/// In `base:allocation`: the extent is not allocated.
pub const STATE_HOLE: u64 = 1 << 0;
/// In `base:allocation`: the extent reads as zeroes.
pub const STATE_ZERO: u64 = 1 << 1;

bitflags! {
    /// The command flags of a request (`NBD_CMD_FLAG_*`).
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct CommandFlags: u16 {
        /// Reply only once the change is on permanent storage.
        const FUA = 1 << 0;
        /// Keep the zeroed range allocated.
        const NO_HOLE = 1 << 1;
        /// Answer the read with a single chunk.
        const DF = 1 << 2;
        /// Report a single extent.
        const REQ_ONE = 1 << 3;
        /// Fail at once unless zeroing is faster than writing.
        const FAST_ZERO = 1 << 4;
        /// With extended headers: the length is that of a payload.
        const PAYLOAD_LEN = 1 << 5;
    }
}

open_enum! {
    /// The command type of a request (`NBD_CMD_*`).
    CommandType(u16, U16) {
        /// Reads data.
        READ = 0,
        /// Writes the payload.
        WRITE = 1,
        /// Ends the connection; has no reply.
        DISC = 2,
        /// Makes all completed writes durable.
        FLUSH = 3,
        /// Discards data.
        TRIM = 4,
        /// Prefetches data.
        CACHE = 5,
        /// Writes zeroes without a payload.
        WRITE_ZEROES = 6,
        /// Reports extents in each selected metadata context.
        BLOCK_STATUS = 7,
    }
}

impl CommandType {
    /// Whether the command changes the export.
    pub const fn modifies(self) -> bool {
        matches!(self, Self::WRITE | Self::TRIM | Self::WRITE_ZEROES)
    }
}

const ERROR_BIT: u16 = 1 << 15;

open_enum! {
    /// The type of a structured reply chunk (`NBD_REPLY_TYPE_*`).
    ChunkType(u16, U16) {
        /// No payload. Valid only as the last chunk.
        NONE = 0,
        /// A 64-bit offset, then data.
        OFFSET_DATA = 1,
        /// A [`Hole`].
        OFFSET_HOLE = 2,
        /// A 32-bit context id, then [`CompactExtent`]s.
        BLOCK_STATUS = 5,
        /// A 32-bit context id, a 32-bit count, then [`ExtendedExtent`]s.
        BLOCK_STATUS_EXT = 6,
        /// An [`ErrorHeader`], then a message.
        ERROR = ERROR_BIT | 1,
        /// An [`ErrorHeader`], a message, then a 64-bit offset.
        ERROR_OFFSET = ERROR_BIT | 2,
    }
}

impl ChunkType {
    /// Whether the chunk starts with an [`ErrorHeader`].
    pub const fn is_error(self) -> bool {
        self.get() & ERROR_BIT != 0
    }
}

open_enum! {
    /// The error value of a reply. The numbers are those of Linux's errno on most architectures.
    Status(u32, U32) {
        /// Success.
        OK = 0,
        /// The operation is not permitted.
        EPERM = 1,
        /// An I/O error.
        EIO = 5,
        /// The server is out of memory.
        ENOMEM = 12,
        /// The request is invalid.
        EINVAL = 22,
        /// There is no space left.
        ENOSPC = 28,
        /// The request is too large.
        EOVERFLOW = 75,
        /// The operation is not supported.
        ENOTSUP = 95,
        /// The server is shutting down.
        ESHUTDOWN = 108,
    }
}

message! {
    /// A request without extended headers.
    CompactRequest[28] {
        /// [`REQUEST_MAGIC`].
        magic: U32,
        /// [`CommandFlags`].
        flags: U16,
        /// The command.
        command: CommandType,
        /// Identifies the request. The server repeats it in the reply.
        cookie: U64,
        /// The offset in the export, in bytes.
        offset: U64,
        /// The number of bytes.
        length: U32,
    }
}

message! {
    /// A request with extended headers.
    ExtendedRequest[32] {
        /// [`EXTENDED_REQUEST_MAGIC`].
        magic: U32,
        /// [`CommandFlags`].
        flags: U16,
        /// The command.
        command: CommandType,
        /// Identifies the request. The server repeats it in the reply.
        cookie: U64,
        /// The offset in the export, in bytes.
        offset: U64,
        /// The number of bytes.
        length: U64,
    }
}

message! {
    /// A simple reply. The data of a successful read follows it.
    SimpleReply[16] {
        /// [`SIMPLE_REPLY_MAGIC`].
        magic: U32,
        /// The error value, or [`Status::OK`].
        status: Status,
        /// The request's cookie.
        cookie: U64,
    }
}

message! {
    /// The header of a structured reply chunk.
    StructuredReply[20] {
        /// [`STRUCTURED_REPLY_MAGIC`].
        magic: U32,
        /// [`REPLY_FLAG_DONE`] or 0.
        flags: U16,
        /// The type of the chunk.
        chunk: ChunkType,
        /// The request's cookie.
        cookie: U64,
        /// The length of the payload in bytes.
        length: U32,
    }
}

message! {
    /// The header of a reply chunk when extended headers are in use.
    ExtendedReply[32] {
        /// [`EXTENDED_REPLY_MAGIC`].
        magic: U32,
        /// [`REPLY_FLAG_DONE`] or 0.
        flags: U16,
        /// The type of the chunk.
        chunk: ChunkType,
        /// The request's cookie.
        cookie: U64,
        /// The request's offset.
        offset: U64,
        /// The length of the payload in bytes.
        length: U64,
    }
}

message! {
    /// A part of a read that is all zeroes.
    Hole[12] {
        /// The offset in the export, in bytes.
        offset: U64,
        /// The number of bytes.
        length: U32,
    }
}

message! {
    /// Starts the payload of an error chunk.
    ErrorHeader[6] {
        /// The error value.
        status: Status,
        /// The length of the message that follows.
        message_length: U16,
    }
}

message! {
    /// An extent in a [`ChunkType::BLOCK_STATUS`] chunk.
    CompactExtent[8] {
        /// The number of bytes.
        length: U32,
        /// Flags that the context defines.
        state: U32,
    }
}

message! {
    /// An extent in a [`ChunkType::BLOCK_STATUS_EXT`] chunk.
    ExtendedExtent[16] {
        /// The number of bytes.
        length: U64,
        /// Flags that the context defines.
        state: U64,
    }
}
