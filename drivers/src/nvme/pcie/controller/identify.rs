//! Identify data and log pages of a PCIe controller, read through the shared command layer.

use blkring_core::Error;

use super::Controller;
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::commands::{self, AdminQueue, Namespace};
use crate::nvme::pcie::Bus;
use crate::nvme::spec::{Command, HealthLog, IdentifyController};

/// The admin queue, taken for one command at a time, so that a long series of commands does not
/// delay those of other threads.
pub(super) struct SharedAdminQueue<'c, B: Bus, H: Hal>(pub(super) &'c Controller<B, H>);

impl<B: Bus, H: Hal> AdminQueue for SharedAdminQueue<'_, B, H> {
    fn execute(&mut self, command: Command, data: &mut [u8]) -> Result<u64, Error> {
        self.0.blocking().run_with_data(command, data, self.0.config.admin_timeout)
    }

    fn min_page_bytes(&self) -> u32 {
        self.0.page_bytes() as u32
    }

    fn quirks(&self) -> Quirks {
        self.0.quirks()
    }
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Reads the Identify Controller data structure: model, serial number and capabilities.
    ///
    /// # Errors
    /// The status with which the controller fails the command; `TimedOut` if the command exceeds
    /// the admin time-out; or the error with which the controller itself failed earlier.
    pub fn identify(&self) -> Result<IdentifyController, Error> {
        commands::identify_controller(&mut SharedAdminQueue(self))
    }

    /// Reads the SMART / Health Information log page: temperature, wear and lifetime counters.
    ///
    /// # Errors
    /// The same as for [`identify`](Self::identify).
    pub fn health(&self) -> Result<HealthLog, Error> {
        commands::health_log(&mut SharedAdminQueue(self))
    }

    /// The ids of the active namespaces, in ascending order. The iterator ends after an error.
    pub fn namespaces(&self) -> impl Iterator<Item = Result<u32, Error>> {
        commands::namespace_ids(|last| {
            commands::next_active_id(&mut self.blocking(), self.registers.version, last)
        })
    }

    /// Identifies the namespace with this id.
    ///
    /// # Errors
    /// `NotFound` if it is not active. `Unsupported` if its metadata has an unusable format, if its block
    /// size is outside 512 bytes to 64 KiB, or if its command set is neither NVM nor zoned. Also if
    /// its geometry is invalid, and the errors of [`identify`](Self::identify).
    pub fn namespace(&self, id: u32) -> Result<Namespace, Error> {
        let mut namespace = self.formats.identify(|| Namespace::read(&mut self.blocking(), id));
        if let Ok(namespace) = &mut namespace {
            namespace.controller_token = Some(self.token);
        }
        namespace
    }
}
