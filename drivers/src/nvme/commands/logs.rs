//! The Get Log Page command (Base 5.16).

use blkring_core::{Error, ErrorKind};

use super::admin::{AdminQueue, optional, read_structure};
use super::reader::PageReader;
use crate::nvme::spec::{self, Command, HealthLog, csi, io};

/// The log page Commands Supported and Effects: one dword for each admin and each I/O opcode.
type EffectsLog = [[u8; 4]; 1024];
const LOG_EFFECTS: u32 = 0x05;
const FIRST_IO_ENTRY: usize = 256;

/// Reads the SMART / Health Information log page of the whole controller.
///
/// # Errors
/// Those of [`AdminQueue::execute`].
pub fn health_log(admin: &mut dyn AdminQueue) -> Result<HealthLog, Error> {
    read_structure(admin, Command::health_log())
}

/// Whether the Commands Supported and Effects log lists the zone commands but not the optional
/// Zone Append (ZNS 2.2.1). False if the log cannot be read: it is optional, and Linux denies it
/// to unprivileged users.
pub(super) fn lacks_zone_append(admin: &mut dyn PageReader) -> Result<bool, Error> {
    let dwords_z = (size_of::<EffectsLog>() / 4 - 1) as u32;
    let command = Command {
        cdw14: (u32::from(csi::ZONED) << 24).into(),
        ..Command::new(spec::admin::GET_LOG_PAGE, 0).with_dwords(dwords_z << 16 | LOG_EFFECTS, 0)
    };
    let log: Option<&EffectsLog> = match optional(admin.read(command)) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => None,
        log => log?,
    };
    let Some(log) = log else { return Ok(false) };
    let is_supported = |opcode: u8| log[FIRST_IO_ENTRY + usize::from(opcode)][0] & 1 != 0;
    Ok(is_supported(io::ZONE_SEND) && !is_supported(io::ZONE_APPEND))
}
