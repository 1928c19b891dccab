//! Safe forms of Get Log Page (Base 5.16), Get Features (5.15) and Set Features (5.27).
//!
//! A log page command states its length, which is taken from the buffer. A feature command does
//! not: the controller transfers as much as the feature has. So only features of a known size are
//! allowed, and the driver's own settings cannot be changed.

use blkring_core::{Error, ErrorKind};

use super::{AdminQueue, identify_controller};
use crate::nvme::spec::{ALL_NAMESPACES, Command, Status, admin, oncs};

/// The longest log transfer on a controller without extended data for Get Log Page.
const MAX_BASIC_LOG_BYTES: usize = 16 << 10;
/// The most data that a feature which can be set has.
const MAX_SETTING_BYTES: usize = 512;

/// Selects a log page, or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogPage {
    /// The log page identifier (LID).
    pub id: u8,
    /// The namespace. By default it is [`ALL_NAMESPACES`], which selects the whole controller.
    pub nsid: u32,
    /// Where in the page to start, a multiple of 4.
    pub offset_bytes: u64,
    /// The log specific parameter (LSP), below 128.
    pub parameter: u8,
    /// The log specific identifier (LSI), such as an endurance group.
    pub specific_id: u16,
    /// The command set (CSI).
    pub command_set: u8,
    /// Whether an asynchronous event that the page reports stays pending (RAE).
    pub retain_event: bool,
}

impl LogPage {
    /// The start of the whole controller's page `id`.
    pub const fn new(id: u8) -> Self {
        Self {
            id,
            nsid: ALL_NAMESPACES,
            offset_bytes: 0,
            parameter: 0,
            specific_id: 0,
            command_set: 0,
            retain_event: false,
        }
    }
}

/// A feature, with the arguments of the command that gets or sets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Feature {
    /// The feature identifier (FID).
    pub id: u8,
    /// The namespace, or 0 for a feature of the controller.
    pub nsid: u32,
    /// Dword 11, which for most features is the value to set.
    pub cdw11: u32,
    /// Dword 12.
    pub cdw12: u32,
    /// Dword 13.
    pub cdw13: u32,
}

impl Feature {
    /// The controller's feature `id`, with `cdw11` as its only argument.
    pub const fn new(id: u8, cdw11: u32) -> Self {
        Self { id, nsid: 0, cdw11, cdw12: 0, cdw13: 0 }
    }

    fn command(self, opcode: u8, cdw10: u32) -> Command {
        let command =
            Command::new(opcode, self.nsid).with_dwords(cdw10 | u32::from(self.id), self.cdw11);
        Command { cdw12: self.cdw12.into(), cdw13: self.cdw13.into(), ..command }
    }

    /// The size of the feature's data structure.
    fn data_bytes(self) -> Result<usize, Error> {
        Ok(match self.id {
            // LBA Range Type and Host Memory Buffer.
            0x03 | 0x0d => 4096,
            // Predictable Latency Mode Config, Host Behavior Support and FDP Events.
            0x13 | 0x16 | 0x1e => 512,
            // Autonomous Power State Transition.
            0x0c => 256,
            // Host Identifier, which has 8 bytes unless it is extended.
            0x81 => 8 << (self.cdw11 & 1),
            // Timestamp.
            0x0e => 8,
            0x01..=0x1a | 0x1d | 0x80 | 0x82..=0x84 => 0,
            _ => {
                return Err(unsupported(
                    &"the size of the feature's data is unknown, so it needs a raw admin command",
                ));
            }
        })
    }

    fn check_settable(self) -> Result<(), Error> {
        Err(unsupported(match self.id {
            0x03 => &"LBA Range Type cannot be set",
            0x07 => &"Number of Queues cannot be set, because the driver depends on it",
            0x0b => &"Asynchronous Event Configuration cannot be set, because the driver sets it",
            0x0d => &"Host Memory Buffer cannot be set, because it gives the controller memory",
            0x0f => &"Keep Alive Timer cannot be set, because the driver depends on it",
            0x16 => &"Host Behavior Support cannot be set, because the driver sets it",
            0x19 => &"I/O Command Set Profile cannot be set, because the driver depends on it",
            _ => return Ok(()),
        }))
    }
}

/// Which value of a feature to get (SEL).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FeatureSelect {
    /// The value in force.
    Current = 0,
    /// The manufacturer's value.
    Default = 1,
    /// The value that applies after a reset.
    Saved = 2,
    /// Not a value, but whether the feature can be saved (bit 0), belongs to a namespace (bit 1)
    /// and can be changed (bit 2).
    Capabilities = 3,
}

/// Fills `data` from a log page.
///
/// # Errors
/// See [`Controller::log_page`](crate::nvme::Controller::log_page).
pub fn log_page(admin: &mut dyn AdminQueue, page: LogPage, data: &mut [u8]) -> Result<(), Error> {
    const EXTENDED_DATA: u8 = 1 << 2;
    if data.is_empty() || !(data.len() as u64 | page.offset_bytes).is_multiple_of(4) {
        let detail = &"a log page is read in whole dwords, and at least one";
        return Err(Error::new(ErrorKind::Misaligned, detail));
    }
    if page.parameter >= 0x80 {
        return Err(invalid(&"the log specific parameter has only 7 bits"));
    }
    let dwords_z = u32::try_from(data.len()).map_err(|_| ErrorKind::TooLarge)? / 4 - 1;
    if (page.offset_bytes != 0 || data.len() > MAX_BASIC_LOG_BYTES)
        && identify_controller(admin)?.lpa & EXTENDED_DATA == 0
    {
        return Err(unsupported(
            &"the controller reads only the first 16 KiB of a log page, whole",
        ));
    }
    let selector =
        u32::from(page.retain_event) << 15 | u32::from(page.parameter) << 8 | u32::from(page.id);
    let command = Command {
        cdw10: (dwords_z << 16 | selector).into(),
        cdw11: (u32::from(page.specific_id) << 16 | dwords_z >> 16).into(),
        cdw12: (page.offset_bytes as u32).into(),
        cdw13: ((page.offset_bytes >> 32) as u32).into(),
        cdw14: (u32::from(page.command_set) << 24).into(),
        ..Command::new(admin::GET_LOG_PAGE, page.nsid)
    };
    let result = admin.execute(command, data);
    explain(result, &"the controller does not have this log page, or rejects an argument").map(drop)
}

/// Returns dword 0 of a feature, and copies its data structure to the start of `data`.
///
/// # Errors
/// See [`Controller::get_feature`](crate::nvme::Controller::get_feature).
pub fn get_feature(
    admin: &mut dyn AdminQueue,
    feature: Feature,
    select: FeatureSelect,
    data: &mut [u8],
) -> Result<u32, Error> {
    let data = data.get_mut(..feature.data_bytes()?);
    let data = data.ok_or(invalid(&"the buffer is smaller than the feature's data structure"))?;
    if select != FeatureSelect::Current {
        require_save_and_select(admin)?;
    }
    let result = admin.execute(feature.command(admin::GET_FEATURES, (select as u32) << 8), data);
    explain(result, NO_FEATURE).map(|result| result as u32)
}

/// Sets a feature, and returns dword 0 of the completion.
///
/// # Errors
/// See [`Controller::set_feature`](crate::nvme::Controller::set_feature).
pub fn set_feature(
    admin: &mut dyn AdminQueue,
    feature: Feature,
    save: bool,
    data: &[u8],
) -> Result<u32, Error> {
    feature.check_settable()?;
    let mut padded = [0; MAX_SETTING_BYTES];
    let padded = &mut padded[..feature.data_bytes()?];
    let start = padded.get_mut(..data.len());
    start
        .ok_or(invalid(&"the data is larger than the feature's data structure"))?
        .copy_from_slice(data);
    if save {
        require_save_and_select(admin)?;
    }
    let result = admin.execute(feature.command(admin::SET_FEATURES, u32::from(save) << 31), padded);
    explain(result, NO_FEATURE).map(|result| result as u32)
}

const NO_FEATURE: &&str = &"the controller does not have this feature, or rejects an argument";

fn require_save_and_select(admin: &mut dyn AdminQueue) -> Result<(), Error> {
    match identify_controller(admin)?.oncs.get() & oncs::SAVE_AND_SELECT {
        0 => Err(unsupported(&"the controller has only the current values of its features")),
        _ => Ok(()),
    }
}

/// Controllers answer Invalid Field in Command for a feature or a log page that they lack.
fn explain(result: Result<u64, Error>, detail: &'static &'static str) -> Result<u64, Error> {
    let invalid_field = blkring_core::Status::Nvme(Status::INVALID_FIELD.0);
    result.map_err(|error| match error.status() {
        Some(status) if status == invalid_field => unsupported(detail).with_status(status),
        _ => error,
    })
}

fn unsupported(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Unsupported, detail)
}

fn invalid(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::InvalidInput, detail)
}
