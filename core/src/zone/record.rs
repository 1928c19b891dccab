//! How a zone is described. The numbers are those that NVMe, virtio and Linux share.

use zerocopy::{FromBytes, Immutable, IntoBytes, transmute};

/// How a zone may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u8)]
pub enum ZoneType {
    /// Anywhere. It has no write pointer.
    Conventional = 1,
    /// Only at the write pointer.
    SequentialRequired = 2,
    /// Anywhere, but best at the write pointer.
    SequentialPreferred = 3,
}

impl ZoneType {
    /// The type with this number.
    pub fn from_code(code: u8) -> Option<Self> {
        let all = [Self::Conventional, Self::SequentialRequired, Self::SequentialPreferred];
        all.into_iter().find(|kind| *kind as u8 == code)
    }
}

/// The state of a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u8)]
pub enum ZoneState {
    /// What a conventional zone reports in place of a state.
    NoWritePointer = 0,
    /// Nothing is written.
    Empty = 1,
    /// Opened by a write. The device may close it to open another.
    ImplicitlyOpen = 2,
    /// Opened by request.
    ExplicitlyOpen = 3,
    /// Active, but not open.
    Closed = 4,
    /// Can no longer be written.
    ReadOnly = 13,
    /// Must be reset before it is written again.
    Full = 14,
    /// Can be neither read nor written.
    Offline = 15,
}

impl ZoneState {
    /// The state with this number.
    pub fn from_code(code: u8) -> Option<Self> {
        use ZoneState::*;
        let all = [
            NoWritePointer,
            Empty,
            ImplicitlyOpen,
            ExplicitlyOpen,
            Closed,
            ReadOnly,
            Full,
            Offline,
        ];
        all.into_iter().find(|state| *state as u8 == code)
    }
}

/// A change of state that can be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ZoneAction {
    /// Opens explicitly. For all zones: those that are closed.
    Open,
    /// Closes. For all zones: those that are open.
    Close,
    /// Makes full. For all zones: those that are open or closed.
    Finish,
    /// Makes empty. For all zones: those that are open, closed or full.
    Reset,
}

/// One zone, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Zone {
    /// Its offset on the device.
    pub start: u64,
    /// The distance to the next zone.
    pub len: u64,
    /// How much of it can be written; at most `len`.
    pub capacity: u64,
    /// The offset of the next write. In a zone that has none, because it is full, read-only,
    /// offline or conventional, a report gives `start + capacity` whatever the device said.
    pub write_pointer: u64,
    /// How it may be written.
    pub kind: ZoneType,
    /// Its state.
    pub state: ZoneState,
    /// Whether the device recommends resetting it.
    pub reset_recommended: bool,
}

/// The layout of libblkio's `struct blkio_zone`, so that C programs get it without a copy.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Record {
    start: u64,
    len: u64,
    capacity: u64,
    write_pointer: u64,
    kind: u8,
    state: u8,
    reset_recommended: u8,
    reserved: [u8; 29],
}

impl Zone {
    /// The bytes that one zone takes in the buffer of a report.
    pub const RECORD_BYTES: usize = 64;

    /// A zone that can be written to its end, with its write pointer at its start. Drivers start
    /// from this.
    pub const fn new(start: u64, len: u64, kind: ZoneType, state: ZoneState) -> Self {
        Self {
            start,
            len,
            capacity: len,
            write_pointer: start,
            kind,
            state,
            reset_recommended: false,
        }
    }

    /// The form in which a driver stores the zone in the buffer.
    pub fn to_record(&self) -> [u8; Self::RECORD_BYTES] {
        use ZoneState::{Full, NoWritePointer, Offline, ReadOnly};
        let write_pointer = match self.state {
            NoWritePointer | ReadOnly | Full | Offline => self.start.saturating_add(self.capacity),
            _ => self.write_pointer,
        };
        transmute!(Record {
            start: self.start,
            len: self.len,
            capacity: self.capacity,
            write_pointer,
            kind: self.kind as u8,
            state: self.state as u8,
            reset_recommended: self.reset_recommended.into(),
            reserved: [0; 29],
        })
    }

    /// The reverse of [`to_record`](Self::to_record); `None` for an unknown type or state.
    pub fn from_record(record: &[u8; Self::RECORD_BYTES]) -> Option<Self> {
        let record: Record = transmute!(*record);
        Some(Self {
            start: record.start,
            len: record.len,
            capacity: record.capacity,
            write_pointer: record.write_pointer,
            kind: ZoneType::from_code(record.kind)?,
            state: ZoneState::from_code(record.state)?,
            reset_recommended: record.reset_recommended != 0,
        })
    }
}
