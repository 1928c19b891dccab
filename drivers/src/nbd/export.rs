//! The properties of an export, as negotiated in the handshake.

use super::wire::{BlockSizeInfo, DEFAULT_MAX_PAYLOAD_BYTES, TransmissionFlags};

/// The most metadata contexts that one connection can select.
pub const MAX_CONTEXTS: usize = 8;
/// The largest read or write, whatever the server allows.
pub const MAX_PAYLOAD_BYTES: u32 = 64 << 20;

/// The negotiated format of request and reply headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Framing {
    /// Compact requests with 32-bit lengths, and simple replies.
    Simple,
    /// Compact requests with 32-bit lengths, and structured replies, which consist of chunks.
    Structured,
    /// Extended headers: 64-bit lengths, and replies that consist of chunks.
    Extended,
}

impl Framing {
    /// The largest length that a request can carry.
    pub const fn max_length(self) -> u64 {
        match self {
            Self::Extended => u64::MAX,
            _ => u32::MAX as u64,
        }
    }
}

/// A server's block size constraints, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockSizes {
    /// The alignment of every offset and length: a power of two up to 64 KiB.
    pub minimum: u32,
    /// The smallest size that avoids a read-modify-write: a power of two.
    pub preferred: u32,
    /// The largest payload.
    pub maximum: u32,
}

impl BlockSizes {
    /// Returns the constraints, or `None` if they violate "Size constraints" in the protocol.
    pub(super) fn checked(info: &BlockSizeInfo) -> Option<Self> {
        let (minimum, preferred) = (info.minimum.get(), info.preferred.get());
        let maximum = info.maximum.get();
        let valid = minimum.is_power_of_two()
            && preferred.is_power_of_two()
            && minimum <= preferred.min(maximum).min(64 << 10);
        valid.then_some(Self { minimum, preferred, maximum })
    }
}

/// An export's size and capabilities, as negotiated on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// The size in bytes; at most `i64::MAX`.
    pub size_bytes: u64,
    /// What the export supports.
    pub flags: TransmissionFlags,
    /// The block size constraints, if the server stated any.
    pub block_sizes: Option<BlockSizes>,
    /// The format of request and reply headers.
    pub framing: Framing,
    pub(super) context_ids: [Option<u32>; MAX_CONTEXTS],
}

/// Declares a method that tests each transmission flag.
macro_rules! flag_queries {
    ($($(#[$doc:meta])* $name:ident = $flag:ident,)*) => {$(
        $(#[$doc])*
        pub const fn $name(&self) -> bool {
            self.flags.contains(TransmissionFlags::$flag)
        }
    )*};
}

impl Export {
    pub(super) const UNKNOWN: Self = Self {
        size_bytes: 0,
        flags: TransmissionFlags::empty(),
        block_sizes: None,
        framing: Framing::Simple,
        context_ids: [None; MAX_CONTEXTS],
    };

    flag_queries! {
        /// Whether the export is read-only.
        is_read_only = READ_ONLY,
        /// Whether the export behaves like a rotational disk, on which seeks are slow.
        is_rotational = ROTATIONAL,
        /// Whether the server supports `NBD_CMD_FLUSH`.
        can_flush = SEND_FLUSH,
        /// Whether the server supports `NBD_CMD_FLAG_FUA`.
        can_fua = SEND_FUA,
        /// Whether the server supports `NBD_CMD_TRIM`.
        can_trim = SEND_TRIM,
        /// Whether the server supports `NBD_CMD_WRITE_ZEROES`.
        can_zero = SEND_WRITE_ZEROES,
        /// Whether the server supports `NBD_CMD_FLAG_FAST_ZERO`.
        can_fast_zero = SEND_FAST_ZERO,
        /// Whether the server supports `NBD_CMD_FLAG_DF` (don't fragment).
        can_df = SEND_DF,
        /// Whether the server supports `NBD_CMD_CACHE`.
        can_cache = SEND_CACHE,
        /// Whether all connections see the same data, and a flush on one covers the others.
        can_multi_conn = CAN_MULTI_CONN,
    }

    /// Whether the server selected the metadata context at `index` in the list requested.
    pub fn has_context(&self, index: usize) -> bool {
        self.context_ids.get(index).is_some_and(Option::is_some)
    }

    /// One bit for each metadata context that the server selected.
    pub(super) fn context_mask(&self) -> u8 {
        (0..MAX_CONTEXTS).fold(0, |mask, index| mask | u8::from(self.has_context(index)) << index)
    }

    /// The alignment of offsets and lengths, in bytes.
    pub fn alignment_bytes(&self) -> u32 {
        self.block_sizes.map_or(1, |sizes| sizes.minimum)
    }

    /// The largest read or write that the server is known to accept, in bytes.
    pub fn max_payload_bytes(&self) -> u32 {
        let stated = self.block_sizes.map_or(DEFAULT_MAX_PAYLOAD_BYTES, |sizes| sizes.maximum);
        stated.min(MAX_PAYLOAD_BYTES) & !(self.alignment_bytes() - 1)
    }

    /// Whether this export has the same size, flags, block sizes, framing and metadata contexts as
    /// `other`. NBD has no unique identifier for an export, so a client that reconnects can check
    /// nothing more.
    pub fn matches(&self, other: &Self) -> bool {
        let properties =
            |e: &Self| (e.size_bytes, e.flags, e.block_sizes, e.framing, e.context_mask());
        properties(self) == properties(other)
    }
}
