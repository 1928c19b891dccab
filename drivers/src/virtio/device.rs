//! Initializes a device, hands out its virtqueues, and resets it after a fault.
#![allow(unsafe_code, reason = "trusts the caller's HAL, and frees DMA memory by hand")]

use core::fmt;
use core::mem::{ManuallyDrop, offset_of};
use core::sync::atomic::{AtomicU32, Ordering};

use blkring_core::raw::Segment;
use blkring_core::{Error, ErrorKind, Limits, Queue, Slots};
use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::commands::CommandMemory;
use super::config::{Config, Info};
use super::limits::read_config;
use super::memory::DmaMemory;
use super::negotiate::NegotiatedOptions;
use super::probe::Probe;
use super::queue::QueueDriver;
use super::spec::block;
use super::spec::{Features, Status};
use super::state::{DeviceState, RingLease, RunState, first_reset};
use super::transport::Transport;
use super::zones::HAS_ZONES;
use crate::hal::{Hal, wait_for};

/// The size of the buffer of zeros that is used to emulate write zeroes on a device that lacks it.
const ZERO_FILL_BYTES: usize = 32 << 10;
const WRITEBACK_OFFSET: usize = offset_of!(block::Config, writeback);

/// A running virtio block device. Its queues share no lock on the data path.
///
/// Dropping it resets the device. If the device does not confirm the reset within the time-out, the
/// DMA memory is leaked, because the device might still write to it. If the device refuses the
/// reset, as Firecracker's does, nothing is waited for, and an idle device keeps only its rings.
pub struct Device<T: Transport, H: Hal> {
    pub(super) transport: T,
    pub(super) hal: H,
    pub(super) config: Config,
    pub(super) negotiated: NegotiatedOptions,
    zeroes: ManuallyDrop<DmaMemory>,
    /// The number of resets so far. It is written with `state` locked, and read by every poll.
    epoch: AtomicU32,
    state: SpinMutex<DeviceState>,
}

/// The progress of the reset that ended an epoch.
pub(super) enum ResetProgress {
    /// The reset is complete, so the device no longer accesses that epoch's memory.
    Confirmed,
    /// The device has not confirmed the reset yet.
    Pending,
    /// The device has refused the reset, or has not confirmed it within the time-out.
    Failed,
}

impl<T: Transport, H: Hal> Device<T, H> {
    /// Resets the device, whatever state it is in, and starts it.
    ///
    /// # Errors
    /// - `InvalidInput` if a field of `config` is out of range.
    /// - `Unsupported` if feature negotiation fails, or the device has no usable queue or refuses
    ///   to be reset.
    /// - `Protocol` if the device's configuration or one of its responses is invalid.
    /// - `Io` if a zoned device fails to report its zones.
    /// - `TimedOut` if the reset or a request takes longer than [`Config::timeout`].
    /// - Any error of the transport or of [`Hal::alloc`].
    ///
    /// # Safety
    /// The DMA addresses that `hal` provides must be valid for this device, and no other driver may
    /// be using the device.
    pub unsafe fn new(transport: T, hal: H, config: Config) -> Result<Self, Error> {
        config.check()?;
        first_reset(&transport, &hal, config.timeout)?;

        let generation = transport.config_generation();
        let negotiated =
            NegotiatedOptions::negotiate(&transport, &hal, &config).inspect_err(|_| {
                // Tell the device that the driver has given up (section 3.1.1). If that fails too, the
                // first error is still the one to report.
                let _ = transport
                    .status()
                    .and_then(|status| transport.set_status(status | Status::FAILED));
            })?;
        let block_bytes = negotiated.limits.request_alignment as usize;
        let must_fill = negotiated.limits.max_write_zeroes == 0 && !negotiated.limits.read_only;
        let zeroes_bytes = block_bytes.max(if must_fill { ZERO_FILL_BYTES } else { 4096 });
        let zeroes = ManuallyDrop::new(DmaMemory::new(&hal, zeroes_bytes, 512)?);
        let (epoch, state) =
            (AtomicU32::new(0), SpinMutex::new(DeviceState::new(&negotiated, generation)));
        let mut device = Self { transport, hal, config, negotiated, zeroes, epoch, state };
        device.start()?;
        Ok(device)
    }

    /// Starts the device for the first time, and probes it.
    // This and the other steps of set-up are not inlined, so that their temporaries do not add to
    // the frame of the caller, which holds the device and its queue.
    #[inline(never)]
    fn start(&mut self) -> Result<(), Error> {
        self.state.get_mut().start(&self.transport, &self.hal, &self.negotiated)?;
        let commands = CommandMemory::new(&self.hal, &self.negotiated, 1)?;
        let probed = self.probe(&commands);
        // After an error, a request may still be in flight.
        if probed.is_ok() || self.stop() {
            commands.free();
        }
        probed
    }

    /// Creates a queue with one request for each of `slots`, up to [`Info::max_depth`].
    ///
    /// # Errors
    /// Those of [`QueueDriver::new`] and [`Queue::new`].
    pub fn queue<'s>(
        &self,
        slots: &'s mut [blkring_core::Slot],
    ) -> Result<Queue<'s, QueueDriver<T, H, &Self>>, Error> {
        Queue::new(QueueDriver::new(self, slots.len())?, Slots::from(slots))
    }

    /// The features, queues and serial number.
    pub fn info(&self) -> &Info {
        &self.negotiated.info
    }

    /// The limits, with the capacity that the device last announced.
    pub fn limits(&self) -> Limits {
        let mut limits = self.negotiated.limits;
        limits.capacity = self.announced_capacity();
        limits
    }

    pub(super) fn announced_capacity(&self) -> u64 {
        self.current_capacity(&mut self.lock())
    }

    /// Whether the device says that it caches writes.
    ///
    /// # Errors
    /// Any error of the transport, or `Protocol` if the configuration space keeps changing while it
    /// is read.
    pub fn write_cache(&self) -> Result<bool, Error> {
        if !self.info().features.contains(Features::CONFIG_WCE) {
            return Ok(self.negotiated.limits.flush_needed);
        }
        let _state = self.lock();
        Ok(read_config(&self.transport, Features::CONFIG_WCE)?.writeback != 0)
    }

    /// Turns the write cache on or off. Flushes are sent either way.
    ///
    /// # Errors
    /// `Unsupported` without [`Features::CONFIG_WCE`], or any error of the transport.
    pub fn set_write_cache(&self, on: bool) -> Result<(), Error> {
        if !self.info().features.contains(Features::CONFIG_WCE) {
            return Err(Error::new(
                ErrorKind::Unsupported,
                &"the device's write cache cannot be switched",
            ));
        }
        let mut state = self.lock();
        self.transport.write_config(WRITEBACK_OFFSET, on.into())?;
        state.write_cache = Some(on);
        Ok(())
    }

    /// Acknowledges and deasserts the interrupt, on MMIO or on PCI without MSI-X. Returns whether
    /// it was asserted.
    pub fn acknowledge_interrupt(&self) -> bool {
        self.transport.acknowledge_interrupt()
    }

    /// Adds the serial number and zone limits to the negotiated options. The device reports those
    /// only in response to requests. No queue exists yet, so this uses virtqueue 0.
    fn probe(&mut self, commands: &CommandMemory) -> Result<(), Error> {
        let mut lease = None;
        self.lease(0, &mut lease)?;
        if let Some(RingLease { ring, doorbell, .. }) = &mut lease {
            let Self { transport, hal, negotiated, config: Config { timeout, .. }, .. } = self;
            let (ring, doorbell, timeout) = (ring.as_dyn(), *doorbell, *timeout);
            let mut probe = Probe { ring, commands, transport, doorbell, hal, timeout };
            negotiated.info.serial = probe.serial()?;
            if HAS_ZONES {
                probe.scan_zones(&mut negotiated.limits)?;
            }
        }
        self.end_lease(&mut lease);
        Ok(())
    }

    /// Resets the device for the last time. Returns whether it confirmed the reset within the
    /// time-out.
    fn stop(&mut self) -> bool {
        let state = self.state.get_mut();
        // If a reset is already in progress, its time-out keeps running and does not start again.
        let since = match state.run_state {
            RunState::Resetting { since } => since,
            _ => self.hal.now(),
        };
        state.run_state = RunState::Resetting { since };
        let _ = self.transport.set_status(Status::empty());
        let remaining = self.config.timeout.saturating_sub(self.hal.now().saturating_sub(since));
        let outcome = || match state.advance_reset(&self.transport) {
            RunState::Resetting { .. } => None,
            run_state => Some(run_state),
        };
        wait_for(&self.hal, remaining, outcome) == Some(RunState::Stopped)
    }

    fn lock(&self) -> SpinMutexGuard<'_, DeviceState> {
        loop {
            match self.state.try_lock() {
                Some(state) => return state,
                None => self.hal.pause(),
            }
        }
    }

    #[inline]
    pub(super) fn epoch(&self) -> u32 {
        self.epoch.load(Ordering::Relaxed)
    }

    pub(super) fn zeroes(&self) -> Segment<'_> {
        self.zeroes.buffer().segment()
    }

    /// Reads the capacity from the device, which may have changed it without a notification.
    #[doc(hidden)]
    pub fn capacity(&self) -> u64 {
        self.read_capacity(&mut self.lock())
    }

    /// The capacity. The cached value is used if the transport reliably signals configuration
    /// changes and has signalled none.
    fn current_capacity(&self, state: &mut DeviceState) -> u64 {
        let is_stale = !self.transport.announces_changes()
            || self.transport.config_generation() != state.generation;
        if is_stale { self.read_capacity(state) } else { state.capacity }
    }

    fn read_capacity(&self, state: &mut DeviceState) -> u64 {
        let generation = self.transport.config_generation();
        if state.run_state == RunState::Running
            && let Ok(capacity) = self.negotiated.read_capacity(&self.transport)
        {
            (state.capacity, state.generation) = (capacity, generation);
        }
        state.capacity
    }

    /// Claims a free virtqueue, and returns its index.
    pub(super) fn claim(&self) -> Result<u16, Error> {
        let mut state = self.lock();
        let index = (0..self.info().queues)
            .find(|index| !state.is_claimed(*index))
            .ok_or(Error::new(ErrorKind::Busy, &"all of the device's queues are in use"))?;
        state.set_claimed(index, true);
        Ok(index)
    }

    /// Frees virtqueue `index`, which has no lease, for another queue.
    pub(super) fn release(&self, index: u16) {
        self.lock().set_claimed(index, false);
    }

    /// Puts a lease on virtqueue `index` in the empty `place`, restarting the device if needed. The
    /// caller must have claimed that index.
    pub(super) fn lease(&self, index: u16, place: &mut Option<RingLease<T>>) -> Result<(), Error> {
        let mut state = self.lock();
        self.ensure_running(&mut state)?;
        let doorbell = self.transport.doorbell(index)?;
        state.lease(&self.negotiated, (index, doorbell), self.epoch(), place);
        Ok(())
    }

    /// Takes the first [`lease`](Self::lease) of a queue, and allocates the memory of its commands.
    pub(super) fn prepare_queue(
        &self,
        index: u16,
        depth: u16,
        place: &mut Option<RingLease<T>>,
    ) -> Result<CommandMemory, Error> {
        self.lease(index, place)?;
        let commands = CommandMemory::new(&self.hal, &self.negotiated, depth)?;
        if let Some(lease) = place {
            commands.prepare(lease.ring.as_dyn(), depth);
        }
        Ok(commands)
    }

    /// Ends the lease in `place`, if there is one. If it still has chains in flight, its epoch must
    /// have ended.
    pub(super) fn end_lease(&self, place: &mut Option<RingLease<T>>) {
        if let Some(lease) = place {
            lease.ring.as_dyn().save_position();
            *place = None;
            self.lock().lease_count -= 1;
        }
    }

    fn ensure_running(&self, state: &mut DeviceState) -> Result<(), Error> {
        match state.advance_reset(&self.transport) {
            RunState::Running => Ok(()),
            RunState::Stopped if !state.has_restart_failed => {
                self.restart(state).inspect_err(|error| {
                    state.has_restart_failed = true;
                    self.end_epoch(state, *error);
                })
            }
            _ => Err(state.cause),
        }
    }

    #[inline(never)]
    fn restart(&self, state: &mut DeviceState) -> Result<(), Error> {
        self.transport.status()?;
        let mut negotiated =
            NegotiatedOptions::negotiate(&self.transport, &self.hal, &self.config)?;
        if !self.negotiated.is_compatible_with(&mut negotiated) {
            return Err(Error::new(
                ErrorKind::Gone,
                &"the device's features or limits changed across a reset",
            ));
        }
        if let Some(on) = state.write_cache {
            self.transport.write_config(WRITEBACK_OFFSET, on.into())?;
        }
        state.capacity = negotiated.limits.capacity;
        state.start(&self.transport, &self.hal, &self.negotiated)
    }

    fn end_epoch(&self, state: &mut DeviceState, cause: Error) {
        self.epoch.store(self.epoch().wrapping_add(1), Ordering::Relaxed);
        state.begin_reset(&self.transport, self.hal.now(), cause);
    }

    /// Resets the device for a fault in `epoch`, unless another queue has done so.
    #[cold]
    pub(super) fn fail(&self, epoch: u32, cause: Error) {
        let mut state = self.lock();
        if epoch == self.epoch() {
            self.end_epoch(&mut state, cause);
        }
    }

    /// The progress of the reset that ended `epoch`, and the cause of the latest reset.
    pub(super) fn reset_progress(&self, epoch: u32) -> (ResetProgress, Error) {
        let mut state = self.lock();
        let progress = match state.advance_reset(&self.transport) {
            // A later epoch starts only once this one's reset is over.
            _ if self.epoch() != epoch.wrapping_add(1) => ResetProgress::Confirmed,
            RunState::Resetting { since } => {
                let has_expired = self.hal.now().saturating_sub(since) >= self.config.timeout;
                if has_expired { ResetProgress::Failed } else { ResetProgress::Pending }
            }
            RunState::ResetRefused => ResetProgress::Failed,
            _ => ResetProgress::Confirmed,
        };
        (progress, state.cause)
    }

    /// Reads the device status, and resets the device if it shows a fault. Returns the capacity if
    /// the device is healthy, and `None` if it is not or if another thread holds the lock.
    pub(super) fn check_health(&self) -> Option<u64> {
        let mut state = self.state.try_lock()?;
        if state.run_state != RunState::Running {
            return None;
        }
        let fault = match self.transport.status() {
            Err(error) => error,
            Ok(status) if status.contains(Status::DEVICE_NEEDS_RESET) => {
                Error::new(ErrorKind::Io, &"the device set DEVICE_NEEDS_RESET")
            }
            Ok(status) if !status.contains(Status::DRIVER_OK) => {
                Error::new(ErrorKind::Io, &"the device cleared DRIVER_OK unexpectedly")
            }
            Ok(_) => return Some(self.current_capacity(&mut state)),
        };
        self.end_epoch(&mut state, fault);
        None
    }
}

impl<T: Transport, H: Hal> Drop for Device<T, H> {
    fn drop(&mut self) {
        // A queue that is dropped with requests in flight starts a reset, and one that is forgotten
        // keeps its lease.
        let state = self.state.get_mut();
        let is_idle = state.run_state == RunState::Running && state.lease_count == 0;
        let is_reset = self.stop();
        // A device that still runs may read and write its rings even when they are empty.
        if is_reset {
            self.state.get_mut().free_rings();
        }
        if is_reset || is_idle {
            // SAFETY: this is `drop`, so the field is never used again.
            unsafe { ManuallyDrop::take(&mut self.zeroes) }.free();
        }
    }
}

impl<T: Transport, H: Hal> fmt::Debug for Device<T, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Device").field("info", self.info()).finish_non_exhaustive()
    }
}
