//! A namespace as a device.

use std::sync::{Arc, Weak};
use std::time::Duration;

use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::spec::IdentifyController;
use blkring_drivers::nvme::{self, Config, Namespace};

use super::channel::{NvmeChannel, Vectors};
use super::transport::{Registers, Transport};
use crate::backend::{Backend, Channel, QueueOptions};
use crate::memory::{Host, Mapper, heap_slots};
use crate::{Context, Error, ErrorKind, Limits, Result, Uri, Value};

/// The URI keys that [`open`] reads.
pub(crate) const KEYS: &[&str] = &["nsid", "timeout", "sgl", "shadow-doorbells"];

/// A short `timeout` is meant for I/O. Setting up a queue may take a healthy controller longer.
const MIN_ADMIN_TIMEOUT: Duration = Duration::from_secs(5);
/// Room for a thousand zones in one report.
const SURVEY_BYTES: usize = 64 << 10;

/// What a controller's namespaces share.
pub(super) struct Shared {
    /// For memory and interrupts. The registers are the driver's alone.
    pub(super) transport: Arc<dyn Transport>,
    pub(super) controller: nvme::Controller<Registers, Host>,
    pub(super) identity: IdentifyController,
    pub(super) vectors: Vectors,
    max_queues: usize,
    asked: Config,
}

/// Finds a controller again, for as long as anything keeps it open.
#[derive(Default)]
pub(crate) struct Recall(Weak<Shared>);

impl Recall {
    /// Whether there is a controller to find.
    #[cfg(feature = "nvme-vfio-user")]
    pub(crate) fn is_open(&self) -> bool {
        self.0.strong_count() != 0
    }
}

/// Enables the controller that `connect` reaches, and opens the namespace that `uri` names.
/// `connect` is called once the keys have been found good.
pub fn open<T: Transport>(
    uri: &Uri,
    connect: impl FnOnce() -> Result<T>,
) -> Result<Arc<dyn Backend>> {
    open_or_join(uri, &mut Recall::default(), connect)
}

/// Like [`open`], but shares the controller of an earlier call with `recall` if it is still open.
pub(crate) fn open_or_join<T: Transport>(
    uri: &Uri,
    recall: &mut Recall,
    connect: impl FnOnce() -> Result<T>,
) -> Result<Arc<dyn Backend>> {
    let id: Option<u32> = uri.number("nsid")?;
    let mut config = Config::default();
    config.timeout = uri.timeout()?;
    config.admin_timeout = config.timeout.max(MIN_ADMIN_TIMEOUT);
    config.sgls = uri.switch("sgl")?.unwrap_or(config.sgls);
    config.shadow_doorbells = uri.switch("shadow-doorbells")?.unwrap_or(config.shadow_doorbells);

    let shared = match recall.0.upgrade() {
        Some(shared) if shared.asked == config => shared,
        Some(_) => {
            let cause =
                "the controller is open already with another timeout, sgl or shadow-doorbells";
            return Err(Error::new(ErrorKind::Busy, cause));
        }
        None => Arc::new(Shared::new(Arc::new(connect()?), config)?),
    };
    recall.0 = Arc::downgrade(&shared);
    let first = || shared.controller.namespaces().next().transpose();
    match id.map_or_else(first, |id| Ok(Some(id)))? {
        Some(id) => NamespaceBackend::open(shared, id),
        None => Err(Error::new(ErrorKind::NotFound, "the controller has no active namespace")),
    }
}

impl Shared {
    fn new(transport: Arc<dyn Transport>, config: Config) -> Result<Self> {
        // SAFETY: promised by `Transport`.
        let host = unsafe { Host::new(transport.domain(), transport.mapper(), None) };
        let registers = Registers(transport.clone());
        // SAFETY: `host` has the transport's own memory, and `Transport` rules out other drivers.
        let controller = unsafe { nvme::Controller::new(registers, host.clone(), config) }
            .map_err(|error| host.explain(error))?;
        let (identity, max_queues) = (controller.identify()?, controller.max_queues());
        let vectors = Vectors::new(transport.enable_vectors(max_queues as u16 + 1)?);
        Ok(Self { transport, controller, identity, vectors, max_queues, asked: config })
    }

    /// Learns what only a report of all zones can tell.
    fn scan_zone_capacity(&self, namespace: &mut Namespace) -> Result<()> {
        let host = self.controller.hal();
        let driver = match self.controller.queue(namespace, 1, None) {
            // The survey only lets some bad writes be refused earlier.
            Err(error) if error.kind() == ErrorKind::Busy => return Ok(()),
            driver => driver.map_err(|error| host.explain(error))?,
        };
        let mut queue = blkring_core::Queue::new(driver, heap_slots(1))?;
        let buffer = host.alloc(SURVEY_BYTES, 4096).map_err(|error| host.explain(error))?;
        namespace.scan_zone_capacity(&mut queue, buffer).context("cannot report the zones")
    }
}

pub(super) struct NamespaceBackend {
    pub(super) shared: Arc<Shared>,
    namespace: Namespace,
}

impl NamespaceBackend {
    pub(super) fn open(shared: Arc<Shared>, id: u32) -> Result<Arc<dyn Backend>> {
        let mut namespace =
            shared.controller.namespace(id).context(format_args!("namespace {id}"))?;
        if namespace.limits().zones.is_some() {
            shared.scan_zone_capacity(&mut namespace)?;
        }
        Ok(Arc::new(Self { shared, namespace }))
    }
}

impl Backend for NamespaceBackend {
    fn driver(&self) -> &'static str {
        self.shared.transport.driver()
    }

    fn limits(&self) -> Limits {
        self.shared.controller.limits(&self.namespace)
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

    fn properties(&self) -> Vec<(&'static str, Value)> {
        let identity = &self.shared.identity;
        vec![
            ("model", identity.model().into()),
            ("serial", identity.serial().into()),
            ("firmware", identity.firmware().into()),
            ("nsid", u64::from(self.namespace.id()).into()),
        ]
    }
}
