//! The typed admin commands of a PCIe controller, which the shared command layer builds.

use blkring_core::{Error, ErrorKind};

use super::Controller;
use super::identify::SharedAdminQueue;
use crate::hal::Hal;
use crate::nvme::commands::{self, Feature, FeatureSelect, FormatOptions, LogPage, Namespace};
use crate::nvme::pcie::Bus;

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Makes queues that are created on `namespace` afterwards accept the
    /// [typed requests](crate::nvme::request). Such a queue has 4 KiB of DMA memory for each slot.
    ///
    /// # Errors
    /// `InvalidInput` if the namespace is another controller's, and the errors of
    /// [`identify`](Self::identify).
    pub fn enable_typed_commands(&self, namespace: &mut Namespace) -> Result<(), Error> {
        if namespace.controller_token != Some(self.token) {
            let detail = &"the namespace is not one of this controller's";
            return Err(Error::new(ErrorKind::InvalidInput, detail));
        }
        namespace.enable_typed_commands(&mut SharedAdminQueue(self))
    }

    /// Fills `data` from a log page.
    ///
    /// # Errors
    /// `Misaligned` unless the length and the offset are whole dwords. `TooLarge` above MDTS or
    /// 2 MiB. `Unsupported` if the controller lacks the page, or cannot read it from an offset.
    /// Also the errors of [`identify`](Self::identify).
    pub fn log_page(&self, page: LogPage, data: &mut [u8]) -> Result<(), Error> {
        commands::log_page(&mut SharedAdminQueue(self), page, data)
    }

    /// Returns dword 0 of a feature. If the feature has a data structure, that is copied to the
    /// start of `data`.
    ///
    /// # Errors
    /// `InvalidInput` if `data` is too small. `Unsupported` if the controller lacks the feature or
    /// the selected value, or if the feature is vendor specific or otherwise unknown. Also the
    /// errors of [`identify`](Self::identify).
    pub fn get_feature(
        &self,
        feature: Feature,
        select: FeatureSelect,
        data: &mut [u8],
    ) -> Result<u32, Error> {
        commands::get_feature(&mut SharedAdminQueue(self), feature, select, data)
    }

    /// Sets a feature, until the next reset unless `save` is set, and returns dword 0 of the
    /// completion. `data` is padded with zeros to the size of the feature's data structure.
    ///
    /// # Errors
    /// `InvalidInput` if `data` is too large. `Unsupported` as for
    /// [`get_feature`](Self::get_feature), and for a feature that gives the controller memory or
    /// that the driver depends on. Also the errors of [`identify`](Self::identify).
    pub fn set_feature(&self, feature: Feature, save: bool, data: &[u8]) -> Result<u32, Error> {
        commands::set_feature(&mut SharedAdminQueue(self), feature, save, data)
    }

    /// Formats a namespace, which destroys its data. Afterwards every [`Namespace`] of this
    /// controller must be identified again before a queue can be created on it.
    ///
    /// # Errors
    /// `Busy` if the controller has an I/O queue. `NotFound` if the namespace is not active.
    /// `Unsupported` if the controller cannot do what `options` asks. After `TimedOut` the format
    /// may still be running, so this controller creates no more queues.
    pub fn format(&self, nsid: u32, options: FormatOptions) -> Result<(), Error> {
        commands::format(&mut SharedAdminQueue(self), &self.formats, nsid, options, |command| {
            #[allow(unsafe_code, reason = "a format changes how much later commands transfer")]
            // SAFETY: the command has no data. `formats` ensures that there is no queue now, and
            // that none is created later from a namespace that was identified before.
            unsafe {
                self.admin(command, &mut [], options.timeout)
            }
        })
    }
}
