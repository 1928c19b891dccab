//! Opens a controller, and presents each of its namespaces as a backend.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::spec::IdentifyController;
use blkring_drivers::nvme::{self, Config, Namespace, Quirks};

use super::admin::admin_only;
use super::channel::{FreeVectors, NvmeChannel};
use super::size::SizeTracker;
use super::transport::{Transport, TransportBus};
use crate::backend::{Backend, Channel, QueueOptions};
use crate::backends::nvme::admin::ADMIN_ONLY;
use crate::backends::nvme::quirks;
use crate::memory::{Host, Mapper, heap_slots};
use crate::sys::open_table::{OpenTable, Registration};
use crate::sys::sync::lock;
use crate::{Context, Error, ErrorKind, Limits, Result, Uri, Value};

/// The URI keys that [`open`] reads.
pub(crate) const KEYS: &[&str] = &[
    "nsid",
    ADMIN_ONLY,
    "timeout",
    "retries",
    "sgl",
    "shadow-doorbells",
    "quirks-on",
    "quirks-off",
];

/// The lower bound on the admin time-out. A short `timeout` key is meant for I/O, and a healthy
/// controller may need longer than that to create a queue.
const MIN_ADMIN_TIMEOUT: Duration = Duration::from_secs(5);
/// The buffer for zone reports, which holds about a thousand zones.
const ZONE_REPORT_BYTES: usize = 64 << 10;

/// The state that all open namespaces of a controller share.
pub(super) struct SharedController {
    /// Used here only for DMA mappings and interrupts. Only `controller` may access the registers.
    pub(super) transport: Arc<dyn Transport>,
    pub(super) controller: nvme::Controller<TransportBus, Host>,
    pub(super) identity: IdentifyController,
    pub(super) vectors: FreeVectors,
    max_queues: usize,
    pci_id: Option<(u16, u16)>,
    /// The options from the URI, which a later open of the same controller must match.
    requested_config: Config,
    /// Last, so that the controller cannot be opened again until it has been shut down.
    _registration: Option<Registration>,
}

/// Enables the controller that `connect` returns, and opens the namespace that `uri` names.
/// `connect` is called only after the URI's keys have been validated.
pub fn open<T: Transport>(
    uri: &Uri,
    connect: impl FnOnce() -> Result<T>,
) -> Result<Arc<dyn Backend>> {
    let (id, config) = (uri.number("nsid")?, parse_config(uri)?);
    open_namespace(SharedController::new(Arc::new(connect()?), config, None)?, id, uri)
}

/// The controllers that are open on one transport, by address. A controller can have only one
/// driver, so URIs that name several of its namespaces must share it.
pub(in crate::backends::nvme) struct ControllerCache<K>(OpenTable<K, SharedController>);

impl<K: PartialEq + Send> ControllerCache<K> {
    pub(in crate::backends::nvme) const fn new() -> Self {
        Self(OpenTable::new())
    }

    /// Like [`open`], but uses the controller at `address` if it is already open.
    pub(in crate::backends::nvme) fn open<T: Transport>(
        &'static self,
        address: K,
        uri: &Uri,
        connect: impl FnOnce() -> Result<T>,
    ) -> Result<Arc<dyn Backend>> {
        let (id, config) = (uri.number("nsid")?, parse_config(uri)?);
        let shared = self.0.get_or_open(address, |registration| {
            SharedController::new(Arc::new(connect()?), config, Some(registration))
        })?;
        if shared.requested_config != config {
            let cause = "the controller is open already with another timeout, retries, sgl, shadow-doorbells or quirks";
            return Err(Error::new(ErrorKind::Busy, cause));
        }
        open_namespace(shared, id, uri)
    }
}

fn parse_config(uri: &Uri) -> Result<Config> {
    let mut config = Config::default();
    config.timeout = uri.timeout()?;
    config.admin_timeout = config.timeout.max(MIN_ADMIN_TIMEOUT);
    config.max_retries = uri.number("retries")?.unwrap_or(config.max_retries);
    config.sgls = uri.switch("sgl")?.unwrap_or(config.sgls);
    config.shadow_doorbells = uri.switch("shadow-doorbells")?.unwrap_or(config.shadow_doorbells);
    (config.quirks_on, config.quirks_off) = quirks::overrides(uri)?;
    Ok(config)
}

/// Opens namespace `id`, or the first active one if `id` is `None`.
fn open_namespace(
    shared: Arc<SharedController>,
    id: Option<u32>,
    uri: &Uri,
) -> Result<Arc<dyn Backend>> {
    if uri.switch(ADMIN_ONLY)? == Some(true) {
        return Ok(admin_only(shared, id));
    }
    let id = shared.namespace_or_first(id)?;
    NamespaceBackend::open(shared, id)
}

impl SharedController {
    pub(super) fn namespace_or_first(&self, id: Option<u32>) -> Result<u32> {
        let id = id.map(Ok).or_else(|| self.controller.namespaces().next());
        let none = || Error::new(ErrorKind::NotFound, "the controller has no active namespace");
        Ok(id.ok_or_else(none)??)
    }

    #[allow(unsafe_code, reason = "creating a HAL and a controller is unsafe")]
    fn new(
        transport: Arc<dyn Transport>,
        config: Config,
        registration: Option<Registration>,
    ) -> Result<Arc<Self>> {
        // SAFETY: `Transport` guarantees that its mapper makes buffers of its domain, and that the
        // controller reaches them coherently at their DMA addresses.
        let host = unsafe { Host::new(transport.domain(), transport.mapper(), None) };
        let bus = TransportBus(transport.clone());
        let (requested_config, mut config) = (config, config);
        config.pci_id = transport.pci_id()?;
        // SAFETY: `host` allocates through this transport's mapper, and `Transport` guarantees that
        // nothing else drives the controller.
        let controller = unsafe { nvme::Controller::new(bus, host.clone(), config) }
            .map_err(|error| host.explain(error))?;
        let (identity, max_queues) = (controller.identify()?, controller.max_queues());
        let has_one_vector = controller.quirks().contains(Quirks::SINGLE_VECTOR);
        let wanted_vectors = if has_one_vector { 1 } else { max_queues as u16 + 1 };
        let vectors = FreeVectors::new(transport.enable_vectors(wanted_vectors)?);
        Ok(Arc::new(Self {
            transport,
            controller,
            identity,
            vectors,
            max_queues,
            pci_id: config.pci_id,
            requested_config,
            _registration: registration,
        }))
    }

    /// The controller, for a type that stores a borrow of it beside a clone of `self`.
    ///
    /// # Safety
    /// The reference must not be used after the last clone of `self` is dropped.
    #[allow(unsafe_code, reason = "extends the lifetime of a borrow from an `Arc`")]
    pub(super) unsafe fn borrow_controller(
        self: &Arc<Self>,
    ) -> &'static nvme::Controller<TransportBus, Host> {
        // SAFETY: the contents of an `Arc` do not move, and the caller keeps them alive.
        unsafe { &(*Arc::as_ptr(self)).controller }
    }

    pub(super) fn admin_timeout(&self) -> Duration {
        self.requested_config.admin_timeout
    }

    /// Finds the largest zone capacity, which only a zone report gives.
    fn scan_zone_capacity(&self, namespace: &mut Namespace) -> Result<()> {
        let host = self.controller.hal();
        let driver = match self.controller.queue(namespace, 1, None) {
            // No queue is free. The scan can be skipped, because it only lets some invalid writes
            // be rejected before they reach the controller.
            Err(error) if error.kind() == ErrorKind::Busy => return Ok(()),
            driver => driver.map_err(|error| host.explain(error))?,
        };
        let mut queue = blkring_core::Queue::new(driver, heap_slots(1))?;
        let buffer = host.alloc(ZONE_REPORT_BYTES, 4096).map_err(|error| host.explain(error))?;
        namespace.scan_zone_capacity(&mut queue, buffer).context("cannot report the zones")
    }
}

pub(super) struct NamespaceBackend {
    pub(super) shared: Arc<SharedController>,
    /// As it was identified at open. Each new queue learns the current size by itself.
    pub(super) namespace: Namespace,
    size: Mutex<SizeTracker>,
}

impl NamespaceBackend {
    pub(super) fn open(shared: Arc<SharedController>, id: u32) -> Result<Arc<dyn Backend>> {
        let changes = shared.controller.namespace_changes();
        let mut namespace =
            shared.controller.namespace(id).context(format_args!("namespace {id}"))?;
        shared.controller.enable_typed_commands(&mut namespace)?;
        if namespace.limits().zones.is_some() {
            shared.scan_zone_capacity(&mut namespace)?;
        }
        let size = Mutex::new(SizeTracker::new(namespace, changes));
        Ok(Arc::new(Self { shared, namespace, size }))
    }
}

impl Backend for NamespaceBackend {
    fn driver(&self) -> &'static str {
        self.shared.transport.driver()
    }

    fn limits(&self) -> Limits {
        self.shared.controller.limits(&lock(&self.size).current(&self.shared))
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(NvmeChannel::new(self.shared.clone(), &self.namespace, options)?))
    }

    fn max_queues(&self) -> usize {
        self.shared.max_queues
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        Some(self.shared.transport.mapper())
    }

    fn needs_private_memory(&self) -> bool {
        false
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        let identity = &self.shared.identity;
        let mut properties = vec![
            ("model", identity.model().into()),
            ("serial", identity.serial().into()),
            ("firmware", identity.firmware().into()),
            ("nsid", u64::from(self.namespace.id()).into()),
            quirks::property(self.shared.controller.quirks()),
        ];
        let pci_id =
            self.shared.pci_id.map(|(vendor, device)| format!("{vendor:04x}:{device:04x}"));
        properties.extend(pci_id.map(|id| ("pci-id", id.into())));
        properties.extend(self.shared.transport.properties());
        properties
    }
}
