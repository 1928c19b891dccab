//! A software NVMe controller, with faults that real controllers cannot produce on demand.
//!
//! It accesses host memory only through its DMA mappings, and records every violation of the
//! specification in [`Stats::violations`]. A test attaches it in one of three ways: to the `no_std`
//! driver with a simulated clock ([`Model::controller`]), as a [`Device`] in the same process
//! ([`Model::open`]), or over vfio-user ([`Server`]).

mod admin;
mod config;
mod controller;
mod data;
mod events;
mod hal;
mod io;
mod management;
mod memory;
mod metadata;
mod optional_io;
mod queues;
mod quirks;
mod server;
mod transport;
mod zones;

use std::sync::{Arc, Mutex, MutexGuard};

use blkring::{Device, Domain, RequestError, Uri};
use blkring_drivers::nvme;
pub use config::{Config, Faults, NamespaceConfig, Stats, ZoneConfig};
pub use controller::Controller;
pub use hal::ModelHal;
pub use metadata::MetadataConfig;
pub use queues::DNR;
pub use server::Server;

/// A handle on a [`Controller`]. Clones share it.
#[derive(Clone)]
pub struct Model {
    controller: Arc<Mutex<Controller>>,
    domain: Domain,
}

impl Model {
    /// A controller that nothing is attached to yet.
    pub fn new(config: Config) -> Self {
        Self { controller: Arc::new(Mutex::new(Controller::new(config))), domain: Domain::unique() }
    }

    /// Locks the controller. It processes no commands while the guard is held.
    pub fn lock(&self) -> MutexGuard<'_, Controller> {
        blkring::backend::lock(&self.controller)
    }

    /// Processes every submission queue once, and returns whether any had a command.
    pub fn work(&self) -> bool {
        self.lock().work()
    }

    /// Starts the `no_std` driver on this model.
    #[allow(unsafe_code, reason = "`Controller::new` needs a HAL that matches the device")]
    pub fn controller(
        &self,
        config: nvme::Config,
    ) -> Result<nvme::Controller<Self, ModelHal>, RequestError> {
        let mut config = config;
        config.pci_id = config.pci_id.or(self.lock().config.pci_id);
        // SAFETY: the HAL maps its memory for this model, and a test runs one driver at a time on
        // it.
        unsafe { nvme::Controller::new(self.clone(), ModelHal::new(self), config) }
    }

    /// A device on this model. `keys` are those of a URI, such as "nsid=2&timeout=1s".
    pub fn open(&self, keys: &str) -> blkring::Result<Device> {
        let uri = Uri::parse(format!("nvme-vfio-user:model?{keys}"))?;
        Device::from_backend(blkring::nvme::open(&uri, || Ok(self.clone()))?, uri.read_only()?)
    }

    /// Panics if the host has violated the specification.
    #[track_caller]
    pub fn assert_no_violations(&self) {
        assert_eq!(self.lock().stats.violations, [""; 0]);
    }
}
