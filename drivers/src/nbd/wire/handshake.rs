//! Messages of the handshake phase.

use bitflags::bitflags;
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The first thing a server sends.
pub const GREETING_MAGIC: u64 = u64::from_be_bytes(*b"NBDMAGIC");
/// Follows [`GREETING_MAGIC`] in the oldstyle handshake.
pub const OLDSTYLE_MAGIC: u64 = 0x0000_4202_8186_1253;
/// Follows [`GREETING_MAGIC`] in the newstyle handshake, and starts each option.
pub const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
/// Starts each reply to an option.
pub const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
/// The length of the zero padding that ends an oldstyle greeting, and that ends the reply to
/// `EXPORT_NAME` unless [`HandshakeFlags::NO_ZEROES`] was negotiated.
pub const PADDING_BYTES: usize = 124;

bitflags! {
    /// The handshake flags. A newstyle server sends them in 16 bits, and the client answers with
    /// those that it accepts in 32 bits.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct HandshakeFlags: u16 {
        /// Unknown options get an error reply and do not end the connection.
        const FIXED_NEWSTYLE = 1 << 0;
        /// The reply to `EXPORT_NAME` has no padding.
        const NO_ZEROES = 1 << 1;
    }

    /// What an export supports.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct TransmissionFlags: u16 {
        /// The other flags are meaningful.
        const HAS_FLAGS = 1 << 0;
        /// The export cannot be changed.
        const READ_ONLY = 1 << 1;
        /// `FLUSH` is supported.
        const SEND_FLUSH = 1 << 2;
        /// The `FUA` flag is supported.
        const SEND_FUA = 1 << 3;
        /// Seeks are slow.
        const ROTATIONAL = 1 << 4;
        /// `TRIM` is supported.
        const SEND_TRIM = 1 << 5;
        /// `WRITE_ZEROES` and its `NO_HOLE` flag are supported.
        const SEND_WRITE_ZEROES = 1 << 6;
        /// The `DF` flag is supported.
        const SEND_DF = 1 << 7;
        /// All connections see the same data, and a flush on one covers them all.
        const CAN_MULTI_CONN = 1 << 8;
        /// `CACHE` is supported.
        const SEND_CACHE = 1 << 10;
        /// The `FAST_ZERO` flag is supported.
        const SEND_FAST_ZERO = 1 << 11;
        /// `BLOCK_STATUS` takes a payload that selects contexts.
        const BLOCK_STATUS_PAYLOAD = 1 << 12;
    }
}

open_enum! {
    /// The option that a client sends during the handshake (`NBD_OPT_*`).
    OptionType(u32, U32) {
        /// Selects an export, with no way to report an error.
        EXPORT_NAME = 1,
        /// Ends the handshake and the connection.
        ABORT = 2,
        /// Lists the exports.
        LIST = 3,
        /// Switches to TLS.
        STARTTLS = 5,
        /// Describes an export.
        INFO = 6,
        /// Describes and selects an export.
        GO = 7,
        /// Enables structured replies.
        STRUCTURED_REPLY = 8,
        /// Lists metadata contexts.
        LIST_META_CONTEXT = 9,
        /// Selects metadata contexts.
        SET_META_CONTEXT = 10,
        /// Enables extended headers, with 64-bit lengths. Implies structured replies.
        EXTENDED_HEADERS = 11,
    }
}

const ERROR_BIT: u32 = 1 << 31;

open_enum! {
    /// The type of a reply to an option (`NBD_REP_*`). The payload of an error is a human-readable
    /// message.
    OptionReplyType(u32, U32) {
        /// Success, and the last reply to the option.
        ACK = 1,
        /// A 32-bit length, an export name of that length, then a description.
        SERVER = 2,
        /// An [`InfoType`], then its data.
        INFO = 3,
        /// A 32-bit context id, then the context's name.
        META_CONTEXT = 4,
        /// The server does not know the option.
        ERR_UNSUP = ERROR_BIT | 1,
        /// The server's configuration forbids the option.
        ERR_POLICY = ERROR_BIT | 2,
        /// The option is malformed or out of place.
        ERR_INVALID = ERROR_BIT | 3,
        /// The server's platform lacks the option.
        ERR_PLATFORM = ERROR_BIT | 4,
        /// The client must switch to TLS first.
        ERR_TLS_REQD = ERROR_BIT | 5,
        /// There is no such export.
        ERR_UNKNOWN = ERROR_BIT | 6,
        /// The server is shutting down.
        ERR_SHUTDOWN = ERROR_BIT | 7,
        /// The client must ask for block sizes.
        ERR_BLOCK_SIZE_REQD = ERROR_BIT | 8,
        /// The option or its reply is too large.
        ERR_TOO_BIG = ERROR_BIT | 9,
        /// The client must negotiate extended headers first.
        ERR_EXT_HEADER_REQD = ERROR_BIT | 10,
    }
}

impl OptionReplyType {
    /// Whether this is an error reply.
    pub const fn is_error(self) -> bool {
        self.get() & ERROR_BIT != 0
    }
}

open_enum! {
    /// The type of an `INFO` reply (`NBD_INFO_*`).
    InfoType(u16, U16) {
        /// An [`ExportInfo`].
        EXPORT = 0,
        /// The canonical name.
        NAME = 1,
        /// A human-readable description.
        DESCRIPTION = 2,
        /// A [`BlockSizeInfo`].
        BLOCK_SIZE = 3,
    }
}

message! {
    /// What a server sends first. A newstyle server follows it with 16 bits of [`HandshakeFlags`].
    Greeting[16] {
        /// [`GREETING_MAGIC`].
        magic: U64,
        /// [`OLDSTYLE_MAGIC`] or [`OPTION_MAGIC`].
        style: U64,
    }
}

message! {
    /// The rest of an oldstyle server's greeting, before the padding.
    OldstyleExport[12] {
        /// The size in bytes.
        size: U64,
        /// [`HandshakeFlags`], of which none applies.
        handshake_flags: U16,
        /// [`TransmissionFlags`].
        flags: U16,
    }
}

message! {
    /// The header of an option.
    OptionHeader[16] {
        /// [`OPTION_MAGIC`].
        magic: U64,
        /// The option.
        option: OptionType,
        /// The length of the payload in bytes.
        length: U32,
    }
}

message! {
    /// The header of a reply to an option.
    OptionReplyHeader[20] {
        /// [`OPTION_REPLY_MAGIC`].
        magic: U64,
        /// The option that is answered.
        option: OptionType,
        /// The reply type.
        reply: OptionReplyType,
        /// The length of the payload in bytes.
        length: U32,
    }
}

message! {
    /// The data of [`InfoType::EXPORT`], and the reply to `EXPORT_NAME` before its padding.
    ExportInfo[10] {
        /// The size in bytes.
        size: U64,
        /// [`TransmissionFlags`].
        flags: U16,
    }
}

message! {
    /// The data of [`InfoType::BLOCK_SIZE`].
    BlockSizeInfo[12] {
        /// The alignment of every offset and length.
        minimum: U32,
        /// The smallest size that avoids a read-modify-write.
        preferred: U32,
        /// The largest payload.
        maximum: U32,
    }
}
