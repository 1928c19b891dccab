//! Submission queue entries (Base 3.3.3.1) and the commands that they carry.

use core::mem::offset_of;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Admin opcodes (Base 5) and their arguments.
pub mod admin {
    /// Delete I/O Submission Queue.
    pub const DELETE_SQ: u8 = 0x00;
    /// Create I/O Submission Queue.
    pub const CREATE_SQ: u8 = 0x01;
    /// Get Log Page.
    pub const GET_LOG_PAGE: u8 = 0x02;
    /// Delete I/O Completion Queue.
    pub const DELETE_CQ: u8 = 0x04;
    /// Create I/O Completion Queue.
    pub const CREATE_CQ: u8 = 0x05;
    /// Identify.
    pub const IDENTIFY: u8 = 0x06;
    /// Abort.
    pub const ABORT: u8 = 0x08;
    /// Set Features.
    pub const SET_FEATURES: u8 = 0x09;
    /// Get Features.
    pub const GET_FEATURES: u8 = 0x0a;
    /// Asynchronous Event Request.
    pub const ASYNC_EVENT_REQUEST: u8 = 0x0c;
    /// Doorbell Buffer Config.
    pub const DOORBELL_BUFFER_CONFIG: u8 = 0x7c;
    /// Format NVM.
    pub const FORMAT_NVM: u8 = 0x80;

    /// The feature Number of Queues.
    pub const FEATURE_QUEUE_COUNT: u32 = 0x07;
    /// The feature Flexible Data Placement.
    pub const FEATURE_FDP: u32 = 0x1d;
    /// The log page SMART / Health Information.
    pub const LOG_HEALTH: u32 = 0x02;
    /// In dword 11 of queue creation: the queue is physically contiguous.
    pub const QUEUE_CONTIGUOUS: u32 = 1;
    /// In dword 11 of completion queue creation: interrupts are enabled.
    pub const QUEUE_INTERRUPTS: u32 = 1 << 1;
}

/// I/O opcodes (NVM 3.2, ZNS 3.4) and their arguments.
pub mod io {
    /// Flush.
    pub const FLUSH: u8 = 0x00;
    /// Write.
    pub const WRITE: u8 = 0x01;
    /// Read.
    pub const READ: u8 = 0x02;
    /// Compare.
    pub const COMPARE: u8 = 0x05;
    /// Write Zeroes.
    pub const WRITE_ZEROES: u8 = 0x08;
    /// Dataset Management.
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    /// Verify.
    pub const VERIFY: u8 = 0x0c;
    /// I/O Management Receive.
    pub const MANAGEMENT_RECEIVE: u8 = 0x12;
    /// Copy.
    pub const COPY: u8 = 0x19;
    /// Zone Management Send.
    pub const ZONE_SEND: u8 = 0x79;
    /// Zone Management Receive.
    pub const ZONE_RECEIVE: u8 = 0x7a;
    /// Zone Append.
    pub const ZONE_APPEND: u8 = 0x7d;

    /// In dword 12: Force Unit Access.
    pub const FUA: u32 = 1 << 30;
    /// In dword 12: the controller generates protection information on a write, and strips it on a
    /// read if there is no other metadata.
    pub const PRACT: u32 = 1 << 29;
    /// In dword 12: the controller checks the guard.
    pub const PRCHK_GUARD: u32 = 1 << 28;
    /// In dword 12: the controller checks the application tag.
    pub const PRCHK_APPLICATION_TAG: u32 = 1 << 27;
    /// In dword 12: the controller checks the reference tag.
    pub const PRCHK_REFERENCE_TAG: u32 = 1 << 26;
    /// In dword 12 of Zone Append: the controller adjusts the reference tags to where it writes.
    pub const PIREMAP: u32 = 1 << 25;
    /// In dword 12 of Write Zeroes: the blocks may be deallocated.
    pub const DEAC: u32 = 1 << 25;
    /// In dword 11 of Dataset Management: deallocate the ranges.
    pub const DEALLOCATE: u32 = 1 << 2;
    /// The largest block count that fits in dword 12.
    pub const MAX_BLOCKS: u32 = 1 << 16;
}

/// A submission queue entry.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C, align(8))]
pub struct Command {
    /// One of [`admin`] or [`io`].
    pub opcode: u8,
    /// Fused operation, and [`Command::SGL`].
    pub flags: u8,
    /// Command identifier.
    pub cid: U16,
    /// Namespace identifier.
    pub nsid: U32,
    /// Dword 2.
    pub cdw2: U32,
    /// Dword 3.
    pub cdw3: U32,
    /// Metadata pointer.
    pub mptr: U64,
    /// Data pointer.
    pub dptr: DataPointer,
    /// Dword 10.
    pub cdw10: U32,
    /// Dword 11.
    pub cdw11: U32,
    /// Dword 12.
    pub cdw12: U32,
    /// Dword 13.
    pub cdw13: U32,
    /// Dword 14.
    pub cdw14: U32,
    /// Dword 15.
    pub cdw15: U32,
}

const _: () = assert!(size_of::<Command>() == 64);

impl Command {
    /// In [`Command::flags`]: the data pointer is an SGL descriptor (PSDT).
    pub const SGL: u8 = 1 << 6;

    /// A command with every other field zero.
    #[inline]
    pub fn new(opcode: u8, nsid: u32) -> Self {
        Self { opcode, nsid: nsid.into(), ..Self::default() }
    }

    /// Sets dwords 10 and 11.
    #[inline]
    #[must_use]
    pub fn with_dwords(self, cdw10: u32, cdw11: u32) -> Self {
        Self { cdw10: cdw10.into(), cdw11: cdw11.into(), ..self }
    }

    /// Sets the starting block, which fills dwords 10 and 11.
    #[inline]
    #[must_use]
    pub fn with_lba(mut self, lba: u64) -> Self {
        self.set_two_dwords(offset_of!(Self, cdw10), lba);
        self
    }

    /// Sets two adjacent dwords with a single 64-bit store.
    #[inline(always)]
    pub(crate) fn set_two_dwords(&mut self, offset: usize, value: u64) {
        self.as_mut_bytes()[offset..][..8].copy_from_slice(&value.to_le_bytes());
    }

    /// The starting block.
    pub fn lba(&self) -> u64 {
        u64::from(self.cdw11.get()) << 32 | u64::from(self.cdw10.get())
    }

    /// Identify (Base 5.17), for a [`cns`](super::cns) and a [`csi`](super::csi).
    pub fn identify(cns: u8, csi: u8, nsid: u32) -> Self {
        Self::new(admin::IDENTIFY, nsid).with_dwords(cns.into(), u32::from(csi) << 24)
    }

    /// Get Log Page (Base 5.16), for the whole controller's [`HealthLog`](super::HealthLog).
    pub fn health_log() -> Self {
        let dwords_z = (size_of::<super::HealthLog>() / 4 - 1) as u32;
        Self::new(admin::GET_LOG_PAGE, super::ALL_NAMESPACES)
            .with_dwords(dwords_z << 16 | admin::LOG_HEALTH, 0)
    }
}

/// Two PRP entries (Base 4.1.1) or one SGL descriptor (Base 4.1.2).
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct DataPointer(pub U64, pub U64);

impl DataPointer {
    /// The type of an SGL Data Block descriptor.
    pub const DATA_BLOCK: u8 = 0x00;
    /// The type of an SGL Last Segment descriptor, which points to the final list of descriptors.
    pub const LAST_SEGMENT: u8 = 0x30;

    /// PRP entries 1 and 2: the address of the first byte, and that of the second page or of a PRP
    /// list.
    #[inline]
    pub fn prp(first: u64, second: u64) -> Self {
        Self(first.into(), second.into())
    }

    /// An SGL descriptor of the given type.
    #[inline]
    pub fn sgl(kind: u8, address: u64, len_bytes: u32) -> Self {
        Self::prp(address, u64::from(kind) << 56 | u64::from(len_bytes))
    }
}

/// A range of a Dataset Management command (NVM 3.2.3).
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct DsmRange {
    /// Context attributes.
    pub attributes: U32,
    /// Length in blocks.
    pub blocks: U32,
    /// Starting block.
    pub lba: U64,
}

const _: () = assert!(size_of::<DsmRange>() == 16 && size_of::<DataPointer>() == 16);
