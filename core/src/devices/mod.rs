//! Devices that need no hardware: for tests, for benchmarks and as small examples of a driver.

mod faulty;
mod null;
mod ram;
mod random;
mod words;
mod zoned_ram;

pub use faulty::{Faults, FaultyDisk, FaultyQueue};
pub use null::NullDevice;
pub use ram::RamDisk;
pub use random::Random;
pub use zoned_ram::{ZonedRamDisk, ZonedRamQueue};

use crate::Limits;

/// The limits of a device in memory: it needs no flush, and zeroes or discards up to 1 GiB at once.
const fn volatile_limits(capacity: u64, block_size: u32) -> Limits {
    Limits {
        flush_needed: false,
        native_fua: true,
        native_fua_zeroes: true,
        max_write_zeroes: 1 << 30,
        max_discard: 1 << 30,
        ..Limits::new(capacity, block_size)
    }
}
