//! The controller as a program sees it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::backend::{NamespaceBackend, Shared};
use crate::backends::nvme::spec::{Command, HealthLog, IdentifyController};
use crate::{Context, Device, Result};

/// No controller lists more; a faulty one could go on for hours.
const MAX_NAMESPACES: usize = 1 << 16;

/// The controller behind a [`Device`]. It stays open for as long as this does.
///
/// ```no_run
/// let device = blkring::open("nvme-pci:01:00.0")?;
/// let controller = blkring::nvme::Controller::of(&device).expect("an NVMe device");
/// println!("{} K", controller.health()?.temperature_kelvin);
/// for id in controller.namespaces()? {
///     println!("namespace {id}: {} bytes", controller.open(id)?.capacity());
/// }
/// # Ok::<(), blkring::Error>(())
/// ```
#[derive(Clone)]
pub struct Controller {
    shared: Arc<Shared>,
    read_only: bool,
}

impl Controller {
    /// The controller of `device`, if this process drives it.
    pub fn of(device: &Device) -> Option<Self> {
        let shared = device.downcast::<NamespaceBackend>()?.shared.clone();
        let read_only = device.limits().read_only;
        Some(Self { shared, read_only })
    }

    /// The controller's model, serial number and abilities.
    pub fn identity(&self) -> &IdentifyController {
        &self.shared.identity
    }

    /// Temperature, wear and lifetime counters.
    ///
    /// # Errors
    /// If the controller does not deliver them.
    pub fn health(&self) -> Result<HealthLog> {
        self.shared.controller.health().context("cannot read the health log")
    }

    /// The ids of the active namespaces, in ascending order.
    ///
    /// # Errors
    /// If the controller does not deliver them.
    pub fn namespaces(&self) -> Result<Vec<u32>> {
        let ids = self.shared.controller.namespaces().take(MAX_NAMESPACES);
        ids.collect::<Result<_, _>>().context("cannot list the namespaces")
    }

    /// Opens a namespace, read-only if the first device was. All namespaces share the controller's
    /// queues, and take each other's buffers.
    ///
    /// # Errors
    /// If it is inactive, or has a format that the driver cannot use.
    pub fn open(&self, id: u32) -> Result<Device> {
        Device::from_backend(NamespaceBackend::open(self.shared.clone(), id)?, self.read_only)
    }

    /// Resets the controller. Its queues go on working, and repeat the commands that were in
    /// flight where that is harmless.
    ///
    /// # Errors
    /// If the controller does not come back. Every request fails from then on.
    pub fn reset(&self) -> Result<()> {
        self.shared.controller.reset().context("cannot reset the controller")
    }

    /// Runs any admin command, and returns dwords 0 and 1 of its completion. The driver sets the
    /// command id and, unless `data` is empty, the data pointer. For I/O commands there is
    /// [`passthrough`](crate::backends::nvme::passthrough).
    ///
    /// # Errors
    /// The controller's status; `TooLarge` if `data` exceeds MDTS or 2 MiB; `TimedOut`, after a
    /// reset, if the command takes longer than `timeout`.
    ///
    /// # Safety
    /// The command makes the controller touch no memory but `data`, and leaves alone the queues,
    /// their doorbells, and the format of every namespace that is open.
    pub unsafe fn admin(
        &self,
        command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64> {
        // SAFETY: the caller's promise.
        unsafe { self.shared.controller.admin(command, data, timeout) }
            .context(format_args!("admin command {:#04x} failed", command.opcode))
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Controller({:?}, {:?})", self.identity().model(), self.identity().serial())
    }
}
