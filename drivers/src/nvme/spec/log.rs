//! Log pages (Base 5.16.1).

use zerocopy::little_endian::{U16, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The SMART / Health Information log page.
#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct HealthLog {
    /// From bit 0: spare low, temperature, reliability, read-only, backup failed.
    pub critical_warning: u8,
    /// Composite temperature.
    pub temperature_kelvin: U16,
    /// Spare capacity that remains.
    pub available_spare_percent: u8,
    /// The spare capacity below which the controller warns.
    pub spare_threshold_percent: u8,
    /// Estimated wear; may exceed 100.
    pub percentage_used: u8,
    _at_6: [u8; 26],
    /// Data read, in units of 512,000 bytes.
    pub data_units_read: U128,
    /// Data written, in units of 512,000 bytes.
    pub data_units_written: U128,
    /// Read commands completed.
    pub host_read_commands: U128,
    /// Write commands completed.
    pub host_write_commands: U128,
    /// Time spent with I/O outstanding.
    pub busy_minutes: U128,
    /// Power cycles.
    pub power_cycles: U128,
    /// Time spent powered.
    pub power_on_hours: U128,
    /// Power losses without a shutdown before them.
    pub unsafe_shutdowns: U128,
    /// Unrecovered data integrity errors.
    pub media_errors: U128,
    /// Entries ever made in the error log.
    pub error_log_entries: U128,
    _at_192: [u8; 320],
}

const _: () = assert!(size_of::<HealthLog>() == 512);
