//! The controller: what all its queues share.

mod admin;
mod identify;
mod queues;
mod registers;

use core::fmt;
use core::sync::atomic::AtomicU32;
use core::time::Duration;

use admin::AdminQueue;
pub(super) use admin::{Admin, Failure};
use blkring_core::raw::Segment;
use blkring_core::{Buffer, Domain, Error};
use registers::{MAX_WAIT, Registers};
use spin::mutex::SpinMutex;

use super::Bus;
use super::dma::DmaMemory;
use super::doorbell::{Doorbell, ShadowPages};
use super::namespace::size_limit;
use super::rings::Rings;
use super::spec::{Command, CompletionEntry, IDENTIFY_BYTES, oacs};
use crate::hal::Hal;

/// Admin commands go one at a time, so the ring could be smaller still; some controllers dislike that.
const ADMIN_ENTRIES: u32 = 32;
/// One block of the largest size.
const ZEROES_BYTES: usize = 1 << 16;

/// How to drive a controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// How long an I/O command may take before it is aborted. 30 s by default.
    pub timeout: Duration,
    /// How long an admin command may take before the controller is reset. 30 s by default.
    pub admin_timeout: Duration,
    /// Whether to use SGLs where they are offered. On by default.
    pub sgls: bool,
    /// Whether to use shadow doorbells where they are offered. On by default.
    pub shadow_doorbells: bool,
}

impl Default for Config {
    fn default() -> Self {
        let timeout = Duration::from_secs(30);
        Self { timeout, admin_timeout: timeout, sgls: true, shadow_doorbells: true }
    }
}

/// An enabled NVMe controller. Dropping it shuts it down.
pub struct Controller<B: Bus, H: Hal> {
    pub(super) registers: Registers<B>,
    pub(super) hal: H,
    /// What was asked for, less what the controller does not offer.
    pub(super) config: Config,
    /// Counts the times that the controller has lost its queues. A queue that is behind must look
    /// under the lock to learn why. It changes only under the lock.
    pub(super) epoch: AtomicU32,
    /// Unlike that of any other controller, even one that shares the HAL's domain.
    pub(super) mark: Domain,
    admin: SpinMutex<AdminQueue>,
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
    /// If it is gone, does not become ready in the time it names, or cannot be driven.
    ///
    /// # Safety
    /// `hal` describes memory as this controller sees it, and nothing else drives the controller,
    /// not even through a copy of `bus`.
    pub unsafe fn new(bus: B, hal: H, config: Config) -> Result<Self, Error> {
        let mut this = Self::with_memory(Registers::new(bus)?, hal, config)?;
        this.lock().start()?;
        let identity = this.identify()?;
        let page_bytes = this.registers.capabilities.min_page_bytes();
        this.max_transfer_bytes = size_limit(identity.mdts, page_bytes).unwrap_or(u64::MAX);
        this.shutdown_timeout = Duration::from_micros(identity.rtd3e.get().into())
            .clamp(this.shutdown_timeout, MAX_WAIT);
        this.config.sgls &= identity.has_sgls();
        this.config.shadow_doorbells &= identity.oacs.get() & oacs::DOORBELL_BUFFER != 0;
        let shadow_doorbells = this.lock().prepare_for_queues()?;
        this.config.shadow_doorbells = shadow_doorbells;
        Ok(this)
    }

    /// Not public: whoever can ring a doorbell can have old commands run again, on freed memory.
    pub(super) fn bus(&self) -> &B {
        &self.registers.bus
    }

    /// The memory and the clock.
    pub fn hal(&self) -> &H {
        &self.hal
    }

    /// How many I/O queues can exist at once.
    pub fn max_queues(&self) -> usize {
        self.lock().max_queues()
    }

    /// Resets the controller. Its queues set themselves up again when they are next polled, and
    /// repeat the commands that were in flight where that is harmless.
    ///
    /// # Errors
    /// If the controller does not come back. Every request fails from then on.
    pub fn reset(&self) -> Result<(), Error> {
        self.lock().reset()
    }

    /// Like dropping the controller, but tells whether its cache was made durable.
    ///
    /// # Errors
    /// If it had failed before, or does not finish the shutdown in time.
    pub fn shutdown(self) -> Result<(), Error> {
        self.lock().shut_down()
    }

    fn with_memory(registers: Registers<B>, hal: H, config: Config) -> Result<Self, Error> {
        let page = registers.capabilities.min_page_bytes() as usize;
        let entries = registers.capabilities.max_queue_entries().min(ADMIN_ENTRIES) as usize;
        let (sq_bytes, cq_bytes) =
            (entries * size_of::<Command>(), entries * size_of::<CompletionEntry>());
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
            admin: SpinMutex::new(AdminQueue::new(Rings::new(sq, cq, doorbells), data)),
            registers,
            hal,
            config,
            epoch: AtomicU32::new(0),
            mark: Domain::unique(),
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
        // `shutdown` is for callers who want to know.
        _ = admin.shut_down();
        let has_let_go = admin.has_let_go();
        drop(admin);
        if !has_let_go {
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
