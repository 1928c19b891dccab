//! The public handle to a controller: Identify data, logs, events, reset and raw admin commands.

use std::fmt;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::backend::{NamespaceBackend, SharedController};
use super::{EventMonitor, PendingAdmin};
use crate::backends::nvme::spec::{Command, HealthLog, IdentifyController};
use crate::{Context, Device, Result};

/// A limit on the namespace list. No real controller has more, and a faulty one could otherwise
/// keep listing for hours.
const MAX_NAMESPACES: usize = 1 << 16;

/// The controller behind a [`Device`]. It stays open for as long as this handle exists.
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
    shared: Arc<SharedController>,
    read_only: bool,
}

impl Controller {
    /// The controller of `device`, if that is an `nvme-pci:` or `nvme-vfio-user:` device.
    pub fn of(device: &Device) -> Option<Self> {
        let shared = device.downcast::<NamespaceBackend>()?.shared.clone();
        let read_only = device.limits().read_only;
        Some(Self { shared, read_only })
    }

    /// The Identify Controller data as read at open: model, serial number and capabilities.
    pub fn identity(&self) -> &IdentifyController {
        &self.shared.identity
    }

    /// Reads the SMART / Health Information log page: temperature, wear and lifetime counters.
    ///
    /// # Errors
    /// If the admin command fails or times out, or the controller has failed.
    pub fn health(&self) -> Result<HealthLog> {
        self.shared.controller.health().context("cannot read the health log")
    }

    /// The ids of the active namespaces, in ascending order.
    ///
    /// # Errors
    /// If the admin command fails or times out, or the controller has failed.
    pub fn namespaces(&self) -> Result<Vec<u32>> {
        let ids = self.shared.controller.namespaces().take(MAX_NAMESPACES);
        ids.collect::<Result<_, _>>().context("cannot list the namespaces")
    }

    /// Opens a namespace, read-only if the device that this handle came from is. All namespaces
    /// draw on the controller's I/O queues, and accept each other's buffers.
    ///
    /// # Errors
    /// `NotFound` if it is inactive, and `Unsupported` if the driver cannot use its format. Also if
    /// an admin command or a zone report fails.
    pub fn open(&self, id: u32) -> Result<Device> {
        Device::from_backend(NamespaceBackend::open(self.shared.clone(), id)?, self.read_only)
    }

    /// Resets the controller. Its queues keep working, and resubmit those commands in flight that
    /// are safe to repeat.
    ///
    /// # Errors
    /// If the controller does not become ready again. Every request fails from then on.
    pub fn reset(&self) -> Result<()> {
        self.shared.controller.reset().context("cannot reset the controller")
    }

    /// Starts a [`reset`](Self::reset) and returns at once. It does nothing if one is in progress.
    /// Polling or waiting on any of the controller's queues advances it, as does
    /// [`poll_reset`](Self::poll_reset).
    pub fn start_reset(&self) {
        self.shared.controller.start_reset();
    }

    /// Advances a reset, whoever started it, and is ready when none is in progress. It never blocks.
    ///
    /// # Errors
    /// If the controller has failed.
    pub fn poll_reset(&self) -> Poll<Result<()>> {
        let outcome = self.shared.controller.poll_reset();
        outcome.map(|outcome| outcome.context("cannot reset the controller"))
    }

    /// Creates a monitor that reports each change to the namespaces from now on, and health warnings,
    /// including any that is already set. Any number of monitors may exist, and each sees every change.
    ///
    /// # Errors
    /// If there is no memory, an admin command times out, or the controller has failed. `Busy` if
    /// four polled admin commands are outstanding.
    pub fn events(&self) -> Result<EventMonitor> {
        EventMonitor::new(&self.shared).context("cannot monitor the controller's events")
    }

    /// Starts any admin command, without waiting for it. The driver sets the command id and, unless
    /// `data` is empty, the data pointer, which describes a copy of `data`.
    ///
    /// # Errors
    /// `TooLarge` if `data` exceeds MDTS or 2 MiB, and `Busy` if four polled commands are
    /// outstanding. Also if there is no memory, or the controller has failed.
    ///
    /// # Safety
    /// The same as for [`admin`](Self::admin).
    #[allow(unsafe_code, reason = "an arbitrary admin command can start DMA to any address")]
    pub unsafe fn submit_admin(
        &self,
        command: Command,
        data: &[u8],
        timeout: Duration,
    ) -> Result<PendingAdmin> {
        // SAFETY: the preconditions are those of `admin`, which suffice for the driver's.
        unsafe { PendingAdmin::submit(&self.shared, command, data, timeout) }
            .context(format_args!("cannot submit admin command {:#04x}", command.opcode))
    }

    /// Runs any admin command, and returns dwords 0 and 1 of its completion. The driver sets the
    /// command id and, unless `data` is empty, the data pointer. For I/O commands there is
    /// [`passthrough`](crate::backends::nvme::passthrough).
    ///
    /// # Errors
    /// The controller's status; `TooLarge` if `data` exceeds MDTS or 2 MiB; `TimedOut`, after a
    /// reset, if the command takes longer than `timeout`; `Aborted` if the controller is reset for
    /// another reason meanwhile.
    ///
    /// # Safety
    /// The command must not make the controller access any memory other than `data`. It must not
    /// change the queues, their doorbells, or the format of a namespace that is open.
    #[allow(unsafe_code, reason = "an arbitrary admin command can start DMA to any address")]
    pub unsafe fn admin(
        &self,
        command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> Result<u64> {
        // SAFETY: the caller guarantees that the command accesses only `data`, and changes neither
        // the queues nor an open namespace. A namespace that is opened later is identified afresh.
        unsafe { self.shared.controller.admin(command, data, timeout) }
            .context(format_args!("admin command {:#04x} failed", command.opcode))
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Controller({:?}, {:?})", self.identity().model(), self.identity().serial())
    }
}
