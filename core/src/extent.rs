//! Allocation status: which parts of a device hold data.

/// A run of bytes with one status. Each starts where the one before it ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The length in bytes; never zero.
    pub len: u64,
    /// Whether the run takes up space, or may.
    pub allocated: bool,
    /// Whether the run is known to read as zeros.
    pub zero: bool,
}

impl Extent {
    /// The bytes that one extent takes in the buffer of a request.
    pub const RECORD_BYTES: usize = 16;

    /// A run of `len` bytes.
    pub const fn new(len: u64, allocated: bool, zero: bool) -> Self {
        Self { len, allocated, zero }
    }

    /// A run that takes up space, and may hold anything.
    pub const fn data(len: u64) -> Self {
        Self::new(len, true, false)
    }

    /// A run that takes up no space, and reads as zeros.
    pub const fn hole(len: u64) -> Self {
        Self::new(len, false, true)
    }

    /// The form in which a driver stores the extent in the buffer.
    pub fn to_record(&self) -> [u8; Self::RECORD_BYTES] {
        let status = u128::from(self.allocated) | u128::from(self.zero) << 1;
        (u128::from(self.len) | status << 64).to_le_bytes()
    }

    /// The reverse of [`to_record`](Self::to_record).
    pub fn from_record(record: &[u8; Self::RECORD_BYTES]) -> Self {
        let bits = u128::from_le_bytes(*record);
        Self { len: bits as u64, allocated: bits >> 64 & 1 != 0, zero: bits >> 64 & 2 != 0 }
    }
}
