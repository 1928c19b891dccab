//! Format NVM, the features and log pages that only typed commands use, and their Identify fields.

use blkring_drivers::nvme::spec::{
    Command, IdentifyController, IdentifyNamespace, Status, admin, ctratt, nvm, oacs,
};
use zerocopy::{FromZeros, IntoBytes};

use super::data::{Failure, require};
use super::io::Namespace;
use super::optional_io::{COPY_BLOCKS, COPY_RANGE_BLOCKS, COPY_RANGES};
use super::{Controller, MetadataConfig, NamespaceConfig};
use crate::fuzz::MessageKind;

/// LBADS, MS and the extension of the LBA formats that a namespace can change to. Identify lists
/// the format in use after them.
const OTHER_FORMATS: [(u8, u16, u32); 2] = [(9, 0, 0), (12, 16, MetadataConfig::GUARD_64)];
/// A vendor's log page, in which each dword holds its own offset.
const LOG_COUNTING: u8 = 0xc0;
const FEATURE_TEMPERATURE: u8 = 0x04;
const FEATURE_TIMESTAMP: u8 = 0x0e;

impl Controller {
    /// Runs the command if it is one of this file's.
    pub(super) fn execute_management(&mut self, command: &Command) -> Option<Result<u64, Failure>> {
        Some(match (command.opcode, command.cdw10.get() as u8) {
            (admin::FORMAT_NVM, _) if self.config.format_attributes.is_some() => {
                self.format(command)
            }
            (admin::GET_LOG_PAGE, LOG_COUNTING) => self.counting_log(command),
            (admin::GET_FEATURES, FEATURE_TEMPERATURE) => Ok(self.settings.0.into()),
            (admin::SET_FEATURES, FEATURE_TEMPERATURE) => {
                self.settings.0 = command.cdw11.get();
                Ok(0)
            }
            (admin::GET_FEATURES, FEATURE_TIMESTAMP) => {
                self.send_data(command, &self.settings.1.clone()).map(|()| 0)
            }
            (admin::SET_FEATURES, FEATURE_TIMESTAMP) => self.receive_data(command, 8).map(|data| {
                self.settings.1.copy_from_slice(&data);
                0
            }),
            (admin::GET_FEATURES, id) if u32::from(id) == admin::FEATURE_FDP => {
                Ok(self.config.placement.into())
            }
            (admin::GET_FEATURES, _) => Err(Status::INVALID_FIELD.into()),
            _ => return None,
        })
    }

    fn counting_log(&mut self, command: &Command) -> Result<u64, Failure> {
        let dwords = (command.cdw11.get() << 16 | command.cdw10.get() >> 16) + 1;
        let offsets = (0..dwords).map(|index| command.cdw12.get().wrapping_add(4 * index));
        let mut data: Vec<u8> = offsets.flat_map(u32::to_le_bytes).collect();
        self.faults.mutator.edit(MessageKind::Report, &mut data);
        data.resize(4 * dwords as usize, 0);
        self.send_data(command, &data).map(|()| 0)
    }

    fn format(&mut self, command: &Command) -> Result<u64, Failure> {
        require(self.io_queues() == 0, Status::INVALID_FIELD, "format under an I/O queue")?;
        let index = self.namespaces.iter().position(|ns| command.nsid == ns.config.nsid);
        let (index, cdw10) = (index.ok_or(Status::INVALID_NAMESPACE)?, command.cdw10.get());
        let config = &mut self.config.namespaces[index];
        let bytes = config.blocks << config.lbads;
        match cdw10 as usize & 0xf {
            format if format == OTHER_FORMATS.len() => {}
            format => {
                let chosen = OTHER_FORMATS.get(format).ok_or(Status::INVALID_FORMAT)?;
                (config.lbads, config.metadata_bytes, config.metadata.elbaf) = *chosen;
            }
        }
        config.blocks = bytes >> config.lbads;
        config.metadata.interleaved = cdw10 & 1 << 4 != 0;
        config.metadata.dps = (cdw10 >> 5 & 0xf) as u8;
        self.namespaces[index] = Namespace::new(config);
        self.stats.formats.push(cdw10);
        Ok(0)
    }

    pub(super) fn describe_optional_commands(&self, data: &mut IdentifyController) {
        if let Some(fna) = self.config.format_attributes {
            (data.oacs, data.fna) = (data.oacs | oacs::FORMAT_NVM, fna);
        }
        if self.config.version >= 0x2_0000 {
            data.ctratt |= ctratt::ELBAS;
            data.lpa |= 1 << 2;
        }
        data.ctratt |= ctratt::FDP * u32::from(self.config.placement);
        data.ocfs = 0b11.into();
    }
}

pub(super) fn describe_formats(config: &NamespaceConfig, data: &mut IdentifyNamespace) {
    for (format, (lbads, metadata_bytes, _)) in data.lbaf.iter_mut().zip(OTHER_FORMATS) {
        (format.lbads, format.ms) = (lbads, metadata_bytes.into());
    }
    data.flbas |= u8::from(config.metadata.interleaved) << 4;
    (data.mc, data.dpc, data.dps) = (0b11, 0b1_1111, config.metadata.dps);
    (data.mssrl, data.mcl) = (COPY_RANGE_BLOCKS.into(), COPY_BLOCKS.into());
    data.msrc_z = COPY_RANGES as u8 - 1;
}

/// The NVM command set's Identify Namespace data.
pub(super) fn extended_formats(config: &NamespaceConfig) -> Vec<u8> {
    let mut data = nvm::IdentifyNamespace::new_zeroed();
    let extensions = OTHER_FORMATS.iter().map(|format| format.2).chain([config.metadata.elbaf]);
    data.elbaf.iter_mut().zip(extensions).for_each(|(field, value)| *field = value.into());
    data.as_bytes().to_vec()
}
