//! What a handshake settles.

use super::wire::{BlockSizeInfo, DEFAULT_MAX_PAYLOAD_BYTES, TransmissionFlags};

/// The most metadata contexts that one connection can select.
pub const MAX_CONTEXTS: usize = 8;
/// The largest read or write, whatever the server allows.
pub const MAX_PAYLOAD_BYTES: u32 = 64 << 20;

/// The form of requests and replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Framing {
    /// 32-bit lengths, and each reply in one piece.
    Simple,
    /// 32-bit lengths, and replies in chunks.
    Structured,
    /// 64-bit lengths, and replies in chunks.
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
    /// The constraints, unless they break the rules under "Size constraints".
    pub(super) fn checked(info: &BlockSizeInfo) -> Option<Self> {
        let (minimum, preferred) = (info.minimum.get(), info.preferred.get());
        let maximum = info.maximum.get();
        let valid = minimum.is_power_of_two()
            && preferred.is_power_of_two()
            && minimum <= preferred.min(maximum).min(64 << 10);
        valid.then_some(Self { minimum, preferred, maximum })
    }
}

/// An export, as one connection sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Export {
    /// The size in bytes; at most `i64::MAX`.
    pub size_bytes: u64,
    /// What the export supports.
    pub flags: TransmissionFlags,
    /// The block size constraints, if the server stated any.
    pub block_sizes: Option<BlockSizes>,
    /// The form of requests and replies.
    pub framing: Framing,
    pub(super) context_ids: [Option<u32>; MAX_CONTEXTS],
}

/// Declares a query for each flag.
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
        /// Whether the export refuses changes.
        is_read_only = READ_ONLY,
        /// Whether seeks are slow.
        is_rotational = ROTATIONAL,
        /// Whether the server takes flush commands.
        can_flush = SEND_FLUSH,
        /// Whether the server takes the `FUA` flag.
        can_fua = SEND_FUA,
        /// Whether the server takes trim commands.
        can_trim = SEND_TRIM,
        /// Whether the server takes write zeroes commands.
        can_zero = SEND_WRITE_ZEROES,
        /// Whether the server takes the `FAST_ZERO` flag.
        can_fast_zero = SEND_FAST_ZERO,
        /// Whether the server takes the `DF` flag.
        can_df = SEND_DF,
        /// Whether the server takes cache commands.
        can_cache = SEND_CACHE,
        /// Whether several connections see the same data and share flushes.
        can_multi_conn = CAN_MULTI_CONN,
    }

    /// Whether the server granted the context at `index` among those that were asked for.
    pub fn has_context(&self, index: usize) -> bool {
        self.context_ids.get(index).is_some_and(Option::is_some)
    }

    /// One bit for each context that the server granted.
    pub(super) fn context_mask(&self) -> u8 {
        (0..MAX_CONTEXTS).fold(0, |mask, index| mask | u8::from(self.has_context(index)) << index)
    }

    /// The alignment of offsets and lengths, in bytes.
    pub fn alignment_bytes(&self) -> u32 {
        self.block_sizes.map_or(1, |sizes| sizes.minimum)
    }

    /// The largest read or write that this server is known to take, in bytes.
    pub fn max_payload_bytes(&self) -> u32 {
        let stated = self.block_sizes.map_or(DEFAULT_MAX_PAYLOAD_BYTES, |sizes| sizes.maximum);
        stated.min(MAX_PAYLOAD_BYTES) & !(self.alignment_bytes() - 1)
    }

    /// Whether requests made for `other` suit this export just as well. NBD gives an export no
    /// identity, so this is all that a client can check when it connects again.
    pub fn matches(&self, other: &Self) -> bool {
        let traits = |e: &Self| (e.size_bytes, e.flags, e.block_sizes, e.framing, e.context_mask());
        traits(self) == traits(other)
    }
}
