//! The controller: initialisation, and the state that all its queues share.

mod admin;
mod identify;
mod queues;
mod registers;

use core::fmt;
use core::sync::atomic::AtomicU32;
use core::time::Duration;

use admin::AdminState;
pub(super) use admin::{AdminGuard, Failure};
use blkring_core::raw::Segment;
use blkring_core::{Buffer, Domain, Error};
use registers::{MAX_WAIT, Registers};
use spin::mutex::SpinMutex;

use super::Bus;
use super::dma::DmaMemory;
use super::doorbell::{Doorbell, ShadowPages};
use super::queue_pair::QueuePair;
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::commands::size_limit_bytes;
use crate::nvme::spec::{Command, CompletionEntry, IDENTIFY_BYTES, oacs};

/// Hyper-V's controller needs a multiple of 64 entries. CAP.MQES limits only the I/O queues.
const ADMIN_ENTRIES: usize = 64;
/// The size of the buffer of zeros that emulates Write Zeroes: one block of the largest size.
const ZEROES_BYTES: usize = 1 << 16;

/// Options for [`Controller::new`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// How long an I/O command may take before it is aborted. 30 s by default.
    pub timeout: Duration,
    /// How long an admin command may take before the controller is reset. 30 s by default.
    pub admin_timeout: Duration,
    /// Whether to use SGLs if the controller supports them. On by default.
    pub sgls: bool,
    /// Whether to use shadow doorbells if the controller supports them. On by default.
    pub shadow_doorbells: bool,
    /// The vendor id and the device id from PCI configuration space, by which the drive's
    /// [`Quirks`] are found. Without them, only those that Identify reveals are applied.
    pub pci_id: Option<(u16, u16)>,
    /// Quirks to apply besides those in the table.
    pub quirks_on: Quirks,
    /// Quirks in the table that are not to be applied.
    pub quirks_off: Quirks,
}

impl Default for Config {
    fn default() -> Self {
        let timeout = Duration::from_secs(30);
        Self {
            timeout,
            admin_timeout: timeout,
            sgls: true,
            shadow_doorbells: true,
            pci_id: None,
            quirks_on: Quirks::empty(),
            quirks_off: Quirks::empty(),
        }
    }
}

/// An enabled NVMe controller. Dropping it shuts it down.
pub struct Controller<B: Bus, H: Hal> {
    pub(super) registers: Registers<B>,
    pub(super) hal: H,
    /// The caller's options, with the features that the controller lacks turned off.
    pub(super) config: Config,
    /// Incremented, under the admin lock, each time a reset or a failure destroys the I/O queues. A
    /// queue that was created in an earlier epoch takes the lock to find out which it was.
    pub(super) epoch: AtomicU32,
    /// A value unique to this controller, even among those that share the HAL's domain. It ties a
    /// `Namespace` to the controller that identified it.
    pub(super) token: Domain,
    admin: SpinMutex<AdminState>,
    shadow_pages: ShadowPages,
    max_transfer_bytes: u64,
    shutdown_timeout: Duration,
    zeroes: Option<Buffer>,
    memory: DmaMemory,
}

impl<B: Bus, H: Hal> Controller<B, H> {
    /// Resets the controller behind `bus`, whatever state it is in, and enables it.
    ///
    /// # Errors
    /// `Gone` if the controller does not respond; `TimedOut` if it does not become ready within its
    /// own time-out (CAP.TO or CRTO); `Unsupported` or `Protocol` if the driver cannot work with
    /// its capabilities. Also if it reports a fatal status or fails an admin command, or if `hal`
    /// has no memory.
    ///
    /// # Safety
    /// The DMA addresses from `hal` must be valid for this controller. Nothing else may drive the
    /// controller, not even through a copy of `bus`.
    #[allow(unsafe_code, reason = "the caller guarantees that `hal` and `bus` belong together")]
    pub unsafe fn new(bus: B, hal: H, config: Config) -> Result<Self, Error> {
        let listed = config.pci_id.map(|(vendor, device)| Quirks::of_pci_id(vendor, device));
        let quirks = (listed.unwrap_or_default() - config.quirks_off) | config.quirks_on;
        let mut this = Self::with_memory(Registers::new(bus, &hal, quirks)?, hal, config)?;
        this.lock().start()?;
        let identity = this.identify()?;
        this.registers.quirks |=
            Quirks::of_identity(&identity, listed.is_some()) - config.quirks_off;
        let page_bytes = this.registers.capabilities.min_page_bytes();
        this.max_transfer_bytes = size_limit_bytes(identity.mdts, page_bytes).unwrap_or(u64::MAX);
        this.shutdown_timeout = Duration::from_micros(identity.rtd3e.get().into())
            .clamp(this.shutdown_timeout, MAX_WAIT);
        this.config.sgls &= identity.has_sgls() && !this.quirks().contains(Quirks::NO_SGL);
        this.config.shadow_doorbells &= identity.oacs.get() & oacs::DOORBELL_BUFFER != 0;
        let shadow_doorbells = this.lock().prepare_for_queues()?;
        this.config.shadow_doorbells = shadow_doorbells;
        Ok(this)
    }

    /// This must not be public: a doorbell write can make the controller run old commands again, on
    /// memory that has been freed.
    pub(super) fn bus(&self) -> &B {
        &self.registers.bus
    }

    /// The HAL that supplies the controller's DMA memory and clock.
    pub fn hal(&self) -> &H {
        &self.hal
    }

    /// The workarounds that the driver applies to this controller.
    pub fn quirks(&self) -> Quirks {
        self.registers.quirks
    }

    /// How many I/O queues can exist at once.
    pub fn max_queues(&self) -> usize {
        self.lock().max_queues()
    }

    /// Resets the controller. Each I/O queue recreates itself when it is next polled, and resubmits
    /// those of its commands in flight that are safe to repeat.
    ///
    /// # Errors
    /// If the controller does not become ready again. Every request fails from then on.
    pub fn reset(&self) -> Result<(), Error> {
        self.lock().reset()
    }

    /// Shuts the controller down as dropping it does, but reports whether the shutdown completed,
    /// and so whether the write cache was made durable.
    ///
    /// # Errors
    /// If the controller had already failed, reports a fatal status, or does not complete the
    /// shutdown within RTD3E (at least 5 s and at most 15 minutes).
    pub fn shutdown(self) -> Result<(), Error> {
        self.lock().shut_down()
    }

    fn with_memory(registers: Registers<B>, hal: H, config: Config) -> Result<Self, Error> {
        let page = registers.capabilities.min_page_bytes() as usize;
        let (sq_bytes, cq_bytes) =
            (ADMIN_ENTRIES * size_of::<Command>(), ADMIN_ENTRIES * size_of::<CompletionEntry>());
        let (memory, [sq, cq, data, values, event_indices]) =
            DmaMemory::new(&hal, page, [sq_bytes, cq_bytes, IDENTIFY_BYTES, page, page])?;
        let mut zeroes = hal.alloc(ZEROES_BYTES, 4096)?;
        zeroes.fill(0);
        values.zero();
        event_indices.zero();
        let shadow_pages = ShadowPages { values, event_indices };
        let stride = registers.capabilities.doorbell_stride_bytes();
        let shadow = (2 * stride <= page).then_some(shadow_pages);
        let doorbells = [0, 1].map(|index| Doorbell::new(&registers.bus, index, stride, shadow));
        Ok(Self {
            admin: SpinMutex::new(AdminState::new(QueuePair::new(sq, cq, doorbells), data)),
            registers,
            hal,
            config,
            epoch: AtomicU32::new(0),
            token: Domain::unique(),
            shadow_pages,
            max_transfer_bytes: IDENTIFY_BYTES as u64,
            shutdown_timeout: Duration::from_secs(5),
            zeroes: Some(zeroes),
            memory,
        })
    }

    pub(super) fn page_bytes(&self) -> usize {
        self.registers.capabilities.min_page_bytes() as usize
    }

    pub(super) fn zeroes(&self) -> Segment<'_> {
        self.zeroes.as_ref().map_or(Segment::EMPTY, Buffer::segment)
    }

    /// The tail and head doorbells of an I/O queue.
    pub(super) fn doorbells(&self, qid: u16) -> [Doorbell; 2] {
        let stride = self.registers.capabilities.doorbell_stride_bytes();
        let shadow = self.config.shadow_doorbells.then_some(self.shadow_pages);
        [0, 1].map(|side| Doorbell::new(self.bus(), 2 * usize::from(qid) + side, stride, shadow))
    }
}

impl<B: Bus, H: Hal> Drop for Controller<B, H> {
    fn drop(&mut self) {
        let mut admin = self.lock();
        // Callers that need the result use `shutdown`.
        _ = admin.shut_down();
        let is_quiesced = admin.is_quiesced();
        drop(admin);
        if !is_quiesced {
            self.memory.leak();
            core::mem::forget(self.zeroes.take());
        }
    }
}

impl<B: Bus, H: Hal> fmt::Debug for Controller<B, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller").field("config", &self.config).finish_non_exhaustive()
    }
}
