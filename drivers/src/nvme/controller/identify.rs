//! What the controller tells of itself and of its namespaces.

use core::iter;

use blkring_core::{Error, ErrorKind};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use super::Controller;
use crate::hal::Hal;
use crate::nvme::namespace::optional;
use crate::nvme::spec::{
    Command, HealthLog, IdentifyController, IdentifyNamespace, cns, csi, version,
};
use crate::nvme::{Bus, Namespace};

/// How many ids are tried on a controller too old to list its namespaces.
const MAX_IDS_TO_TRY: u32 = 1024;

impl<B: Bus, H: Hal> Controller<B, H> {
    /// The controller's model, serial number and abilities.
    ///
    /// # Errors
    /// If the command fails.
    pub fn identify(&self) -> Result<IdentifyController, Error> {
        self.fetch(Command::identify(cns::CONTROLLER, csi::NVM, 0))
    }

    /// Temperature, wear and lifetime counters.
    ///
    /// # Errors
    /// If the command fails.
    pub fn health(&self) -> Result<HealthLog, Error> {
        self.fetch(Command::health_log())
    }

    /// The ids of the active namespaces, in ascending order. An error is the last item.
    pub fn namespaces(&self) -> impl Iterator<Item = Result<u32, Error>> {
        let mut last = Some(0);
        iter::from_fn(move || {
            let next = self.namespace_after(last?).transpose();
            last = next.and_then(Result::ok);
            next
        })
    }

    /// The namespace with this id.
    ///
    /// # Errors
    /// As [`Namespace::identify`].
    pub fn namespace(&self, id: u32) -> Result<Namespace, Error> {
        let admin = |command, data: &mut [u8]| self.fill(command, data);
        let namespace = Namespace::identify(id, self.page_bytes() as u32, admin)?;
        Ok(Namespace { origin: Some(self.mark), ..namespace })
    }

    fn namespace_after(&self, last: u32) -> Result<Option<u32>, Error> {
        // NVMe 1.0 has no list, and reads one bit of CNS: it would describe namespace `last`.
        if self.registers.version < version(1, 1) {
            return self.try_ids_after(last);
        }
        let list = self.fetch(Command::identify(cns::ACTIVE_NAMESPACES, csi::NVM, last));
        let list: Option<[U32; 1024]> = optional(list)?;
        match list.map(|list| list[0].get()) {
            None => self.try_ids_after(last),
            Some(0) => Ok(None),
            Some(id) if id > last => Ok(Some(id)),
            Some(_) => {
                Err(Error::new(ErrorKind::Protocol, &"the list of namespaces is out of order"))
            }
        }
    }

    fn try_ids_after(&self, last: u32) -> Result<Option<u32>, Error> {
        for id in last.saturating_add(1)..=self.identify()?.nn.get().min(MAX_IDS_TO_TRY) {
            let data = optional(self.fetch(Command::identify(cns::NAMESPACE, csi::NVM, id)))?;
            if data.is_some_and(|data: IdentifyNamespace| data.nsze != 0) {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    fn fetch<T: FromBytes + IntoBytes>(&self, command: Command) -> Result<T, Error> {
        let mut data = T::new_zeroed();
        self.fill(command, data.as_mut_bytes())?;
        Ok(data)
    }

    fn fill(&self, command: Command, data: &mut [u8]) -> Result<(), Error> {
        self.lock().transfer(command, data, self.config.admin_timeout).map(drop)
    }
}
