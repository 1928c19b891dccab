//! Controller registers (Base 3.1.3): their offsets in BAR 0, and their fields.

use core::time::Duration;

/// Controller Capabilities, 64 bits.
pub const CAP: usize = 0x00;
/// Version.
pub const VS: usize = 0x08;
/// Controller Configuration.
pub const CC: usize = 0x14;
/// Controller Status.
pub const CSTS: usize = 0x1c;
/// Admin Queue Attributes.
pub const AQA: usize = 0x24;
/// Admin Submission Queue base address, 64 bits.
pub const ASQ: usize = 0x28;
/// Admin Completion Queue base address, 64 bits.
pub const ACQ: usize = 0x30;
/// Controller Ready Timeouts, if [`Capabilities::has_ready_timeouts`].
pub const CRTO: usize = 0x68;
/// The first doorbell.
pub const DOORBELLS: usize = 0x1000;

/// The unit of the time-outs in [`CAP`] and [`CRTO`].
pub const TIMEOUT_UNIT: Duration = Duration::from_millis(500);

/// The value of [`CAP`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities(pub u64);

impl Capabilities {
    /// The maximum number of entries in an I/O queue (MQES + 1), which can be 65,536.
    pub const fn max_queue_entries(self) -> u32 {
        self.field(0, 16) + 1
    }

    /// How long CSTS.RDY may take to follow CC.EN (TO). Longer times than 127.5 s need [`CRTO`].
    pub const fn ready_timeout(self) -> Duration {
        TIMEOUT_UNIT.saturating_mul(self.field(24, 8))
    }

    /// Whether [`CRTO`] has the time to become ready with media in its low 16 bits (CRWMS).
    pub const fn has_ready_timeouts(self) -> bool {
        self.field(59, 1) != 0
    }

    /// The distance from one doorbell to the next (DSTRD).
    pub const fn doorbell_stride_bytes(self) -> usize {
        4 << self.field(32, 4)
    }

    /// Whether the NVM command set is supported (CSS bit 0).
    pub const fn has_nvm_command_set(self) -> bool {
        self.field(37, 1) != 0
    }

    /// Whether the controller may support other I/O command sets, such as ZNS (CSS bit 6).
    pub const fn has_io_command_sets(self) -> bool {
        self.field(43, 1) != 0
    }

    /// The smallest memory page (MPSMIN), which is also the unit of MDTS and ZASL.
    pub const fn min_page_bytes(self) -> u32 {
        4096 << self.field(48, 4)
    }

    const fn field(self, shift: u32, bits: u32) -> u32 {
        (self.0 >> shift) as u32 & ((1 << bits) - 1)
    }
}

/// Fields of [`CC`].
pub mod cc {
    /// Enable.
    pub const EN: u32 = 1;
    /// Selects every I/O command set that the controller supports.
    pub const CSS_ALL: u32 = 6 << 4;
    /// The position of MPS, the memory page size as a power of two in units of 4 KiB.
    pub const MPS_SHIFT: u32 = 7;
    /// Shutdown Notification.
    pub const SHN: u32 = 3 << 14;
    /// Asks for a normal shutdown.
    pub const SHN_NORMAL: u32 = 1 << 14;
    /// Submission entries of 64 bytes (IOSQES) and completion entries of 16 (IOCQES).
    pub const ENTRY_SIZES: u32 = 6 << 16 | 4 << 20;
}

/// Fields of [`CSTS`].
pub mod csts {
    /// Ready.
    pub const RDY: u32 = 1;
    /// Controller Fatal Status.
    pub const CFS: u32 = 1 << 1;
    /// Shutdown Status.
    pub const SHST: u32 = 3 << 2;
    /// The value of [`SHST`] once a shutdown is complete.
    pub const SHST_COMPLETE: u32 = 2 << 2;
}
