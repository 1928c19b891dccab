//! Completion queue entries and status codes (Base 3.3.3.2).

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// A completion queue entry.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, align(8))]
pub struct CompletionEntry {
    /// Dwords 0 and 1, whose meaning depends on the command.
    pub result: U64,
    /// The submission queue's head pointer: how far the controller has fetched.
    pub sq_head: U16,
    /// The submission queue that the command came from.
    pub sq_id: U16,
    /// Command identifier.
    pub cid: U16,
    /// The phase tag in bit 0, and the status field above it.
    pub status_and_phase: U16,
}

const _: () = assert!(size_of::<CompletionEntry>() == 16);

/// A status code in the low byte, and its type in the three bits above.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident = $code:literal, $text:literal;)*) => {
        impl Status {
            $(
                #[doc = concat!("Status: ", $text, ".")]
                pub const $name: Self = Self($code);
            )*

            /// What the status means, in a few words.
            pub(crate) fn text(self) -> &'static &'static str {
                // Searching a table takes much less code than a `match` on so many sparse values.
                static TEXTS: &[&str] = &[$($text,)*];
                let index = [$($code,)*].iter().position(|&code: &u16| code == self.0);
                index.and_then(|index| TEXTS.get(index)).unwrap_or(&"the controller failed the command")
            }
        }
    };
}

statuses! {
    SUCCESS = 0x000, "success";
    INVALID_OPCODE = 0x001, "invalid command opcode";
    INVALID_FIELD = 0x002, "invalid field in command";
    DATA_TRANSFER_ERROR = 0x004, "data transfer error";
    ABORTED_BY_POWER_LOSS = 0x005, "command aborted by a notice of power loss";
    INTERNAL_ERROR = 0x006, "internal error";
    ABORT_REQUESTED = 0x007, "command aborted on request";
    ABORTED_BY_SQ_DELETION = 0x008, "command aborted by the deletion of its queue";
    INVALID_NAMESPACE = 0x00b, "invalid namespace or format";
    SGL_LENGTH_INVALID = 0x00f, "data SGL length invalid";
    PRP_OFFSET_INVALID = 0x013, "PRP offset invalid";
    OPERATION_DENIED = 0x015, "operation denied";
    ABORTED_BY_PREEMPT = 0x01b, "command aborted by the preemption of a reservation";
    SANITIZE_FAILED = 0x01c, "the last sanitize operation failed";
    SANITIZE_IN_PROGRESS = 0x01d, "sanitize in progress";
    WRITE_PROTECTED = 0x020, "namespace is write protected";
    COMMAND_INTERRUPTED = 0x021, "command interrupted";
    LOCKED_DOWN = 0x023, "command prohibited by a lockdown";
    LBA_OUT_OF_RANGE = 0x080, "LBA out of range";
    CAPACITY_EXCEEDED = 0x081, "capacity exceeded";
    NAMESPACE_NOT_READY = 0x082, "namespace not ready";
    RESERVATION_CONFLICT = 0x083, "reservation conflict";
    FORMAT_IN_PROGRESS = 0x084, "format in progress";
    INVALID_QUEUE_ID = 0x101, "invalid queue identifier";
    INVALID_QUEUE_SIZE = 0x102, "invalid queue size";
    INVALID_VECTOR = 0x108, "invalid interrupt vector";
    INVALID_LOG_PAGE = 0x109, "the controller does not have this log page";
    INVALID_FORMAT = 0x10a, "invalid format";
    INVALID_QUEUE_DELETION = 0x10c, "invalid queue deletion";
    FEATURE_NOT_SAVEABLE = 0x10d, "the feature cannot be saved";
    FEATURE_NOT_CHANGEABLE = 0x10e, "the feature cannot be changed";
    INVALID_COMMAND_SET = 0x12c, "invalid I/O command set";
    INVALID_PROTECTION = 0x181, "invalid protection information";
    READ_ONLY_RANGE = 0x182, "attempted write to a read-only range";
    SIZE_LIMIT_EXCEEDED = 0x183, "command size limit exceeded";
    ZONE_BOUNDARY = 0x1b8, "zone boundary error";
    ZONE_FULL = 0x1b9, "zone is full";
    ZONE_READ_ONLY = 0x1ba, "zone is read-only";
    ZONE_OFFLINE = 0x1bb, "zone is offline";
    ZONE_INVALID_WRITE = 0x1bc, "write is not at the zone's write pointer";
    TOO_MANY_ACTIVE_ZONES = 0x1bd, "too many active zones";
    TOO_MANY_OPEN_ZONES = 0x1be, "too many open zones";
    INVALID_ZONE_TRANSITION = 0x1bf, "invalid zone state transition";
    WRITE_FAULT = 0x280, "write fault";
    UNRECOVERED_READ = 0x281, "unrecovered read error";
    GUARD_CHECK = 0x282, "end-to-end guard check error";
    APPLICATION_TAG_CHECK = 0x283, "end-to-end application tag check error";
    REFERENCE_TAG_CHECK = 0x284, "end-to-end reference tag check error";
    COMPARE_FAILURE = 0x285, "compare failure";
    ACCESS_DENIED = 0x286, "access denied";
    UNWRITTEN_BLOCK = 0x287, "deallocated or unwritten block";
}

impl Status {
    /// Extracts the status from a status field without its phase tag, the form in which Linux also
    /// reports it. The CRD, More and DNR bits are dropped.
    #[inline]
    pub const fn from_field(field: u16) -> Self {
        Self(field & 0x7ff)
    }
}
