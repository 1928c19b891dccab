//! The controller: initialisation, shutdown, and the state that all its queues share.

mod admin;
mod blocking;
mod identify;
mod management;
mod monitor;
mod pending;
mod queues;
mod registers;
mod reset;
mod state;
mod tasks;

use core::fmt;
use core::sync::atomic::AtomicU32;
use core::task::Poll;
use core::time::Duration;

use admin::AdminTracker;
pub(super) use admin::{INTERRUPTED, Sender, Ticket};
use blkring_core::raw::Segment;
use blkring_core::{Buffer, Domain, Error, ErrorKind};
pub(super) use blocking::MAX_INTERRUPTIONS;
pub use monitor::EventMonitor;
pub use pending::PendingAdmin;
use queues::QueueIds;
use registers::{MAX_WAIT, Registers};
use reset::{Lifecycle, Phase};
use spin::mutex::SpinMutex;
use state::AdminState;
pub(super) use state::{AdminGuard, Failure, nanoseconds};
use tasks::Tasks;

use super::Bus;
use super::dma::{DmaBox, DmaMemory, DmaSlice};
use super::doorbell::{Doorbell, ShadowPages};
use super::queue_pair::{QueuePair, SharedHead};
use crate::hal::Hal;
use crate::nvme::Quirks;
use crate::nvme::commands::{FormatLock, PageReader, RetryPolicy, size_limit_bytes};
use crate::nvme::spec::{
    Command, CompletionEntry, IDENTIFY_BYTES, IdentifyController, cns, csi, oacs,
};

const SHUT_DOWN: Error = Error::new(ErrorKind::Gone, &"the controller has been shut down");

/// The least time that is allowed for a shutdown.
const MIN_SHUTDOWN_US: u32 = 5_000_000;
/// Hyper-V's controller needs a multiple of 64 entries. CAP.MQES limits only the I/O queues.
const ADMIN_ENTRIES: usize = 64;
/// The size of the buffer of zeros that emulates Write Zeroes: one block of the largest size.
const ZEROES_BYTES: usize = 1 << 16;

/// The pages of [`Controller::pages`], in order.
#[derive(Clone, Copy)]
enum Page {
    /// The admin completion queue, and after it the driver's tables.
    CompletionQueue,
    SubmissionQueue,
    /// The data of a blocking admin command.
    Bounce,
    /// The data of a command of `tasks.rs`.
    TaskData,
    ShadowValues,
    ShadowEventIndices,
}

impl Page {
    const COUNT: usize = Self::ShadowEventIndices as usize + 1;

    /// The page's first `len` bytes.
    fn of(self, pages: DmaSlice, len: usize) -> DmaSlice {
        pages.slice(self as usize * (pages.len / Self::COUNT), len)
    }
}

impl ShadowPages {
    fn within(pages: DmaSlice) -> Self {
        let page = |page: Page| page.of(pages, pages.len / Page::COUNT);
        Self { values: page(Page::ShadowValues), event_indices: page(Page::ShadowEventIndices) }
    }
}

/// Options for [`Controller::new`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// How long an I/O command may take before it is aborted. 30 s by default.
    pub timeout: Duration,
    /// How long an admin command may take before the controller is reset. 30 s by default.
    pub admin_timeout: Duration,
    /// How often a command that fails with a transient status is sent again. 5 by default.
    pub max_retries: u8,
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
            max_retries: 5,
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
    pub(super) retry_policy: RetryPolicy,
    /// Incremented, under the admin lock, each time the I/O queues have something to learn: a reset,
    /// a failure or a changed namespace. A queue that last saw another epoch takes the lock.
    pub(super) epoch: AtomicU32,
    /// Incremented, under the admin lock, each time a namespace may have changed.
    pub(super) namespace_changes: AtomicU32,
    /// A count of the health events, above a low byte with the warning that the last one stood for.
    health_events: AtomicU32,
    /// A value unique to this controller, even among those that share the HAL's domain. It ties a
    /// `Namespace` to the controller that identified it.
    pub(super) token: Domain,
    pub(super) formats: FormatLock,
    admin: SpinMutex<AdminState>,
    admin_head: SharedHead,
    /// Locked for the whole of a blocking admin command.
    blocking_lock: SpinMutex<()>,
    /// One page of the controller's size for each [`Page`].
    pages: DmaSlice,
    /// The most data in an admin command.
    max_admin_bytes: u32,
    /// RTD3E: how long the controller says that a shutdown takes.
    shutdown_time_us: u32,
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
        // Unwrapping the result and wrapping it again would put two more copies on the stack.
        let mut this = Self::with_memory(bus, hal, &config, quirks);
        if let Ok(controller) = &mut this {
            controller.start(listed.is_some())?;
        }
        this
    }

    #[inline(never)]
    fn start(&mut self, has_pci_id: bool) -> Result<(), Error> {
        self.lock_when_settled().start_disabling();
        let mut blocking = self.blocking();
        let reader: &mut dyn PageReader = &mut blocking;
        let identity: &IdentifyController = reader.identify(cns::CONTROLLER, csi::NVM, 0)?;
        let config = &self.config;
        let quirks =
            self.quirks() | (Quirks::of_identity(identity, has_pci_id) - config.quirks_off);
        let max_transfer_bytes = size_limit_bytes(identity.mdts, self.page_bytes() as u32);
        let rtd3e = identity.rtd3e.get();
        let sgls = config.sgls && identity.has_sgls() && !quirks.contains(Quirks::NO_SGL);
        let retry_policy = RetryPolicy::new(identity, config.max_retries);
        let has_shadow_doorbells = identity.oacs.get() & oacs::DOORBELL_BUFFER != 0;
        self.admin.lock().tasks.plan(identity, config.shadow_doorbells && has_shadow_doorbells);
        drop(blocking);

        (self.registers.quirks, self.config.sgls, self.retry_policy) = (quirks, sgls, retry_policy);
        self.max_admin_bytes = max_transfer_bytes.unwrap_or(u64::MAX).min(2 << 20) as u32;
        self.shutdown_time_us = rtd3e;
        let state = self.admin.get_mut();
        if state.lifecycle.phase == Phase::Running {
            state.lifecycle.phase = Phase::Configuring;
            state.tasks.schedule_configuration();
        }
        self.lock_when_settled().check_not_failed()?;
        self.config.shadow_doorbells = self.admin.get_mut().tasks.uses_shadow_doorbells();
        Ok(())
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
        self.admin.lock().ids.highest.into()
    }

    /// Resets the controller. Each I/O queue recreates itself when it is next polled, and resubmits
    /// those of its commands in flight that are safe to repeat.
    ///
    /// # Errors
    /// If the controller does not become ready again. Every request fails from then on.
    pub fn reset(&self) -> Result<(), Error> {
        self.lock_when_settled().start_reset();
        self.lock_when_settled().check_not_failed()
    }

    /// Starts a [`reset`](Self::reset) and returns at once. It does nothing if one is in progress.
    /// Polling any of the controller's queues advances it, as does [`poll_reset`](Self::poll_reset).
    pub fn start_reset(&self) {
        AdminGuard { controller: self, state: self.admin.lock() }.start_reset();
    }

    /// Advances a reset, whoever started it, and is ready when none is in progress. It never blocks.
    ///
    /// # Errors
    /// If the controller has failed.
    pub fn poll_reset(&self) -> Poll<Result<(), Error>> {
        let admin = self.try_lock().filter(AdminGuard::is_settled);
        admin.map_or(Poll::Pending, |admin| Poll::Ready(admin.check_not_failed()))
    }

    /// Shuts the controller down as dropping it does, but reports whether the shutdown completed,
    /// and so whether the write cache was made durable.
    ///
    /// # Errors
    /// If the controller had already failed, reports a fatal status, or does not complete the
    /// shutdown within RTD3E (at least 5 s and at most 15 minutes).
    pub fn shutdown(self) -> Result<(), Error> {
        self.shut_down()
    }

    /// Only the controller's sole owner calls this, so it may wait while it holds the lock.
    #[inline(never)]
    fn shut_down(&self) -> Result<(), Error> {
        let abort = self.lock_when_settled().state.admin.abort_event_request();
        if let Some(abort) = abort {
            // If this does not end the event request, the reset below does.
            _ = self.blocking().run(&abort, self.config.admin_timeout);
        }
        let mut admin = self.lock_when_settled();
        admin.check_not_failed()?;
        let timeout_us = self.shutdown_time_us.clamp(MIN_SHUTDOWN_US, MAX_WAIT.as_micros() as u32);
        let outcome = self.registers.shut_down(&self.hal, Duration::from_micros(timeout_us.into()));
        // A reset after the shutdown may leave the controller no longer ready for power-off (Base
        // 3.6.1). So it is reset only if it could still access memory: if the shutdown failed, if a
        // queue or an admin command remains, or if shadow doorbells are in use.
        let state = &mut *admin.state;
        let is_idle = state.ids.are_all_free() && !state.admin.has_commands();
        if outcome.is_ok() && is_idle && !self.config.shadow_doorbells {
            state.lifecycle.error = Some(SHUT_DOWN);
            state.lifecycle.phase = Phase::Stopped { is_quiesced: true };
        } else {
            admin.fail(SHUT_DOWN);
        }
        outcome
    }

    #[inline(never)]
    fn with_memory(bus: B, hal: H, config: &Config, quirks: Quirks) -> Result<Self, Error> {
        let registers = Registers::new(bus, &hal, quirks)?;
        let page = registers.capabilities.min_page_bytes() as usize;
        let (memory, [pages]) = DmaMemory::new(&hal, page, [Page::COUNT * page])?;
        let mut zeroes = hal.alloc(ZEROES_BYTES, 4096)?;
        zeroes.fill(0);
        pages.zero();
        let sq = Page::SubmissionQueue.of(pages, ADMIN_ENTRIES * size_of::<Command>());
        let cq = Page::CompletionQueue.of(pages, ADMIN_ENTRIES * size_of::<CompletionEntry>());
        let table = |index: usize| pages.slice(cq.len + index * 512, 512);
        #[allow(unsafe_code, reason = "keeps tables in DMA memory")]
        // SAFETY: the three ranges are aligned, distinct, and in the unused part of the completion
        // queue's page. The controller owns both them and `memory`, and uses them only while it lives.
        let (slots, in_use, failed) = unsafe {
            (DmaBox::zeroed(table(0)), DmaBox::zeroed(table(1)), DmaBox::zeroed(table(2)))
        };
        let stride = registers.capabilities.doorbell_stride_bytes();
        let shadow = (2 * stride <= page).then(|| ShadowPages::within(pages));
        let doorbell = |index| Doorbell::new(&registers.bus, index, stride, shadow);
        Ok(Self {
            admin: SpinMutex::new(AdminState {
                admin: AdminTracker::new(QueuePair::new(sq, cq, [doorbell(0), doorbell(1)]), slots),
                lifecycle: Lifecycle::new(),
                tasks: Tasks::default(),
                ids: QueueIds { in_use, failed, highest: 0 },
            }),
            admin_head: SharedHead::new(),
            blocking_lock: SpinMutex::new(()),
            registers,
            hal,
            config: *config,
            retry_policy: RetryPolicy::default(),
            epoch: AtomicU32::new(0),
            namespace_changes: AtomicU32::new(0),
            health_events: AtomicU32::new(0),
            token: Domain::unique(),
            formats: FormatLock::default(),
            pages,
            max_admin_bytes: IDENTIFY_BYTES as u32,
            shutdown_time_us: 0,
            zeroes: Some(zeroes),
            memory,
        })
    }

    pub(super) fn page_bytes(&self) -> usize {
        self.registers.capabilities.min_page_bytes() as usize
    }

    /// The first 4 KiB of a page.
    fn page(&self, page: Page) -> DmaSlice {
        page.of(self.pages, IDENTIFY_BYTES)
    }

    fn shadow_pages(&self) -> ShadowPages {
        ShadowPages::within(self.pages)
    }

    pub(super) fn zeroes(&self) -> Segment<'_> {
        self.zeroes.as_ref().map_or(Segment::EMPTY, Buffer::segment)
    }

    /// The tail and head doorbells of an I/O queue.
    pub(super) fn doorbells(&self, qid: u16) -> [Doorbell; 2] {
        let stride = self.registers.capabilities.doorbell_stride_bytes();
        let shadow = self.config.shadow_doorbells.then(|| self.shadow_pages());
        let doorbell = |index| Doorbell::new(self.bus(), index, stride, shadow);
        [doorbell(2 * usize::from(qid)), doorbell(2 * usize::from(qid) + 1)]
    }
}

impl<B: Bus, H: Hal> Drop for Controller<B, H> {
    fn drop(&mut self) {
        // Callers that need the result use `shutdown`.
        _ = self.shut_down();
        if !self.lock_when_settled().is_quiesced() {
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
