//! One device: setting it up, handing out its queues, and resetting it after a fault.

use core::fmt;
use core::mem::{ManuallyDrop, offset_of};
use core::sync::atomic::{AtomicU32, Ordering};

use blkring_core::raw::Segment;
use blkring_core::{Error, ErrorKind, Limits, Queue, Slots};
use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::commands::Commands;
use super::config::{Config, Info};
use super::control::{Control, Link, Phase, has_let_go};
use super::inquiry::Inquiry;
use super::limits::read_config;
use super::memory::Dma;
use super::negotiate::Terms;
use super::queue::QueueDriver;
use super::ring::{Ring, with_ring};
use super::spec::block;
use super::spec::{Features, Status};
use super::transport::Transport;
use crate::hal::{Hal, wait_for};

/// How many zeros one command writes, on a device that has no faster way.
const FILL_BYTES: usize = 32 << 10;
const WRITEBACK_OFFSET: usize = offset_of!(block::Config, writeback);

/// A running virtio block device. Its queues share no lock on the data path.
///
/// Dropping it resets the device. If that is not confirmed in time, its memory is leaked.
pub struct Device<T: Transport, H: Hal> {
    pub(super) transport: T,
    pub(super) hal: H,
    pub(super) config: Config,
    pub(super) terms: Terms,
    zeroes: ManuallyDrop<Dma>,
    /// Counts resets. Written under the lock, and read by every poll.
    epoch: AtomicU32,
    control: SpinMutex<Control>,
}

/// What became of the memory that the device had in an epoch that has ended.
pub(super) enum Release {
    Done,
    Awaited,
    Overdue,
}

impl<T: Transport, H: Hal> Device<T, H> {
    /// Resets the device, whatever state it is in, and starts it.
    ///
    /// # Errors
    /// If `config` is out of bounds, memory runs out, or the device refuses the driver, describes
    /// itself impossibly or does not answer in time.
    ///
    /// # Safety
    /// `hal` describes memory as this device sees it, and nothing else drives the device.
    pub unsafe fn new(transport: T, hal: H, config: Config) -> Result<Self, Error> {
        config.check()?;
        transport.set_status(Status::empty())?;
        let is_reset =
            || transport.status().map(|status| status.is_empty().then_some(())).transpose();
        wait_for(&hal, config.timeout, is_reset)
            .ok_or(Error::new(ErrorKind::TimedOut, &"the device did not finish its reset"))??;

        let generation = transport.config_generation();
        let terms = Terms::agree(&transport, &config, hal.domain()).inspect_err(|_| {
            // The device is told as a courtesy (3.1.1); the first error is the one to report.
            let _ =
                transport.status().and_then(|status| transport.set_status(status | Status::FAILED));
        })?;
        let block_bytes = terms.limits.request_alignment as usize;
        let must_fill = terms.limits.max_write_zeroes == 0 && !terms.limits.read_only;
        let zeroes_bytes = block_bytes.max(if must_fill { FILL_BYTES } else { 4096 });
        let zeroes = ManuallyDrop::new(Dma::new(&hal, zeroes_bytes, 512)?);
        let (epoch, control) =
            (AtomicU32::new(0), SpinMutex::new(Control::new(&terms, generation)));
        let mut device = Self { transport, hal, config, terms, zeroes, epoch, control };
        device.control.get_mut().start(&device.transport, &device.hal, &terms)?;
        let commands = Commands::new(&device.hal, &terms, 1)?;
        let inquired = device.inquire(&commands);
        // After an error, a request may still be in flight.
        if inquired.is_ok() || device.stop() {
            commands.free();
        }
        device.terms = inquired?;
        Ok(device)
    }

    /// A queue as deep as there are `slots`, up to [`Info::max_depth`].
    ///
    /// # Errors
    /// As [`QueueDriver::new`].
    pub fn queue<'s>(
        &self,
        slots: &'s mut [blkring_core::Slot],
    ) -> Result<Queue<'s, QueueDriver<T, H, &Self>>, Error> {
        Queue::new(QueueDriver::new(self, slots.len())?, Slots::from(slots))
    }

    /// The features, queues and serial number.
    pub fn info(&self) -> &Info {
        &self.terms.info
    }

    /// The limits, with the capacity that the device last announced.
    pub fn limits(&self) -> Limits {
        let mut limits = self.terms.limits;
        limits.capacity = self.announced_capacity(&mut self.lock());
        limits
    }

    /// Whether the device says that it caches writes.
    ///
    /// # Errors
    /// If it cannot be asked.
    pub fn write_cache(&self) -> Result<bool, Error> {
        if !self.info().features.contains(Features::CONFIG_WCE) {
            return Ok(self.terms.limits.flush_needed);
        }
        let _control = self.lock();
        Ok(read_config(&self.transport, Features::CONFIG_WCE)?.writeback != 0)
    }

    /// Turns the write cache on or off. Flushes are sent either way.
    ///
    /// # Errors
    /// `Unsupported` without [`Features::CONFIG_WCE`].
    pub fn set_write_cache(&self, on: bool) -> Result<(), Error> {
        if !self.info().features.contains(Features::CONFIG_WCE) {
            return Err(Error::new(
                ErrorKind::Unsupported,
                &"the device's write cache cannot be switched",
            ));
        }
        let mut control = self.lock();
        self.transport.write_config(WRITEBACK_OFFSET, on.into())?;
        control.write_cache = Some(on);
        Ok(())
    }

    /// Lowers the interrupt line, on MMIO or on PCI without MSI-X. Returns whether it was raised.
    pub fn acknowledge_interrupt(&self) -> bool {
        self.transport.acknowledge_interrupt()
    }

    /// Completes the terms with what takes a request to find out.
    fn inquire(&self, commands: &Commands) -> Result<Terms, Error> {
        let (index, mut link) = self.claim()?;
        let (Self { transport, hal, .. }, mut terms) = (self, self.terms);
        let (doorbell, timeout) = (link.doorbell, self.config.timeout);
        with_ring!(&mut link.ring, |ring| {
            let mut inquiry = Inquiry { ring, commands, transport, doorbell, hal, timeout };
            terms.info.serial = inquiry.serial()?;
            inquiry.survey_zones(&mut terms.limits)?;
        });
        self.release(index, Some(link));
        Ok(terms)
    }

    /// Resets the device for good, and returns whether it has let go of its memory in time.
    fn stop(&mut self) -> bool {
        let control = self.control.get_mut();
        // A reset that is under way has had its time, or some of it.
        let since = match control.phase {
            Phase::Resetting { since } => since,
            _ => self.hal.now(),
        };
        control.phase = Phase::Resetting { since };
        let _ = self.transport.set_status(Status::empty());
        let left = self.config.timeout.saturating_sub(self.hal.now().saturating_sub(since));
        wait_for(&self.hal, left, || has_let_go(self.transport.status()).then_some(())).is_some()
    }

    fn lock(&self) -> SpinMutexGuard<'_, Control> {
        loop {
            match self.control.try_lock() {
                Some(control) => return control,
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

    /// Asks for the capacity, which a device may have changed without saying so.
    pub(super) fn capacity(&self) -> u64 {
        self.read_capacity(&mut self.lock())
    }

    fn announced_capacity(&self, control: &mut Control) -> u64 {
        let is_stale = !self.transport.announces_changes()
            || self.transport.config_generation() != control.generation;
        if is_stale { self.read_capacity(control) } else { control.capacity }
    }

    fn read_capacity(&self, control: &mut Control) -> u64 {
        let generation = self.transport.config_generation();
        if control.phase == Phase::Running
            && let Ok(capacity) = self.terms.read_capacity(&self.transport)
        {
            (control.capacity, control.generation) = (capacity, generation);
        }
        control.capacity
    }

    /// Takes a ring that no queue owns.
    pub(super) fn claim(&self) -> Result<(u16, Link<T>), Error> {
        let mut control = self.lock();
        self.ensure_running(&mut control)?;
        let mut rings = (0..).zip(control.idle_rings);
        let ring = rings
            .find_map(|(index, position)| Some((index, position?)))
            .ok_or(Error::new(ErrorKind::Busy, &"all of the device's queues are in use"))?;
        let link = control.link(&self.transport, &self.terms, ring, self.epoch())?;
        control.idle_rings[usize::from(ring.0)] = None;
        Ok((ring.0, link))
    }

    /// Gives the owner of ring `index` its new ring after a reset.
    pub(super) fn relink(&self, index: u16) -> Result<Link<T>, Error> {
        let mut control = self.lock();
        self.ensure_running(&mut control)?;
        control.link(&self.transport, &self.terms, (index, 0), self.epoch())
    }

    pub(super) fn unlink(&self, link: Link<T>) {
        drop(link);
        self.lock().links -= 1;
    }

    /// Gives back ring `index`. A link with chains in flight is of an epoch that has ended.
    pub(super) fn release(&self, index: u16, link: Option<Link<T>>) {
        let mut control = self.lock();
        control.links -= u16::from(link.is_some());
        let current = link.filter(|link| link.epoch == self.epoch());
        let position = current.map(|link| with_ring!(&link.ring, |ring| ring.position()));
        control.idle_rings[usize::from(index)] = Some(position.unwrap_or(0));
    }

    fn ensure_running(&self, control: &mut Control) -> Result<(), Error> {
        match control.advance_reset(&self.transport) {
            Phase::Running => Ok(()),
            Phase::Stopped if !control.is_broken => self.restart(control).inspect_err(|error| {
                control.is_broken = true;
                self.end_epoch(control, *error);
            }),
            _ => Err(control.cause),
        }
    }

    fn restart(&self, control: &mut Control) -> Result<(), Error> {
        self.transport.status()?;
        let terms = Terms::agree(&self.transport, &self.config, self.hal.domain())?;
        if !self.terms.still_hold(&terms) {
            return Err(Error::new(
                ErrorKind::Gone,
                &"the device is a different one after its reset",
            ));
        }
        if let Some(on) = control.write_cache {
            self.transport.write_config(WRITEBACK_OFFSET, on.into())?;
        }
        control.capacity = terms.limits.capacity;
        control.start(&self.transport, &self.hal, &terms)
    }

    fn end_epoch(&self, control: &mut Control, cause: Error) {
        self.epoch.store(self.epoch().wrapping_add(1), Ordering::Relaxed);
        control.begin_reset(&self.transport, self.hal.now(), cause);
    }

    /// Resets the device for a fault in `epoch`, unless another queue has done so.
    #[cold]
    pub(super) fn fail(&self, epoch: u32, cause: Error) {
        let mut control = self.lock();
        if epoch == self.epoch() {
            self.end_epoch(&mut control, cause);
        }
    }

    /// Whether the reset that ended `epoch` is over, and why there was one.
    pub(super) fn release_of(&self, epoch: u32) -> (Release, Error) {
        let mut control = self.lock();
        let release = match control.advance_reset(&self.transport) {
            // A later epoch starts only once this one's reset is over.
            Phase::Resetting { since } if self.epoch() == epoch.wrapping_add(1) => {
                let is_late = self.hal.now().saturating_sub(since) >= self.config.timeout;
                if is_late { Release::Overdue } else { Release::Awaited }
            }
            _ => Release::Done,
        };
        (release, control.cause)
    }

    /// Resets a device whose status shows a fault. Returns its capacity, unless the lock is busy.
    pub(super) fn check_health(&self) -> Option<u64> {
        let mut control = self.control.try_lock()?;
        if control.phase != Phase::Running {
            return None;
        }
        let fault = match self.transport.status() {
            Err(error) => error,
            Ok(status) if status.contains(Status::DEVICE_NEEDS_RESET) => {
                Error::new(ErrorKind::Io, &"the device asked to be reset")
            }
            Ok(status) if !status.contains(Status::DRIVER_OK) => {
                Error::new(ErrorKind::Io, &"the device stopped by itself")
            }
            Ok(_) => return Some(self.announced_capacity(&mut control)),
        };
        self.end_epoch(&mut control, fault);
        None
    }
}

impl<T: Transport, H: Hal> Drop for Device<T, H> {
    fn drop(&mut self) {
        if self.stop() {
            self.control.get_mut().free_rings();
            // SAFETY: the field is not used again.
            unsafe { ManuallyDrop::take(&mut self.zeroes) }.free();
        }
    }
}

impl<T: Transport, H: Hal> fmt::Debug for Device<T, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Device").field("info", self.info()).finish_non_exhaustive()
    }
}
