//! The state that a device's queues share outside the data path: which virtqueues are in use, and
//! the progress of a reset.
//!
//! An epoch is the time between two resets. A fault on any queue resets the whole device, which
//! ends the epoch. Each queue fails its requests in flight once the device has confirmed the reset.
//! The next request starts the device again.
#![allow(unsafe_code, reason = "hands ring memory to the device and to the queues")]

use core::time::Duration;

use blkring_core::{Buffer, Error, ErrorKind};

use super::config::MAX_QUEUES;
use super::memory::{DmaMemory, DmaView};
use super::negotiate::NegotiatedOptions;
use super::ring::AnyRing;
use super::spec::Status;
use super::transport::Transport;
use crate::hal::{Hal, barrier, wait_for};

/// How long a device that shows `FAILED` gets to complete the first reset.
const FAILED_RESET_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RunState {
    Running,
    /// A reset was requested at time `since`. The device may still be accessing memory.
    Resetting {
        since: Duration,
    },
    /// The device answered a reset by setting `FAILED`, as Firecracker does. It keeps running, so it
    /// may still access its rings and the memory of the requests in flight.
    ResetRefused,
    /// The reset is complete, and the device can be started again.
    Stopped,
}

/// A queue's exclusive use of one virtqueue, valid for one epoch. It keeps the ring's memory
/// allocated.
pub(super) struct RingLease<T: Transport> {
    pub ring: AnyRing,
    pub doorbell: T::Doorbell,
    pub epoch: u32,
    _memory: Buffer,
}

pub(super) struct DeviceState {
    pub run_state: RunState,
    /// Why the device last stopped.
    pub cause: Error,
    /// Set if the device failed to restart after a reset. The driver makes no second attempt.
    pub has_restart_failed: bool,
    pub capacity: u64,
    /// The configuration generation at which `capacity` was read.
    pub generation: u32,
    /// The write cache setting that the program chose, which is restored after a reset.
    pub write_cache: Option<bool>,
    /// A bit for each virtqueue that a queue has claimed.
    claimed: [u8; MAX_QUEUES as usize / 8],
    /// The number of [`RingLease`]s that exist, including those of earlier epochs.
    pub lease_count: u16,
    rings: Option<DmaMemory>,
}

impl DeviceState {
    pub(super) fn new(negotiated: &NegotiatedOptions, generation: u32) -> Self {
        Self {
            run_state: RunState::Stopped,
            cause: ErrorKind::Aborted.into(),
            has_restart_failed: false,
            capacity: negotiated.limits.capacity,
            generation,
            write_cache: None,
            claimed: [0; _],
            lease_count: 0,
            rings: None,
        }
    }

    /// Enables the virtqueues of a device that has completed feature negotiation, and sets
    /// `DRIVER_OK`.
    pub(super) fn start(
        &mut self,
        transport: &impl Transport,
        hal: &impl Hal,
        negotiated: &NegotiatedOptions,
    ) -> Result<(), Error> {
        let layout = negotiated.layout();
        match &mut self.rings {
            Some(rings) if self.lease_count == 0 => rings.clear(),
            // A queue on another thread may not have noticed the reset yet, and may still write to
            // its old ring. So allocate new rings instead of reusing the memory.
            _ => {
                self.free_rings();
                let len = layout.bytes() * usize::from(negotiated.info.queues);
                self.rings = Some(DmaMemory::new(hal, len, layout.alignment())?);
            }
        }
        barrier::release();
        for index in 0..negotiated.info.queues {
            let addresses = layout.addresses(self.ring_memory(negotiated, index).0);
            // SAFETY: the rings are zeroed, have the negotiated layout, and are freed only after a
            // confirmed reset. Only this driver fills them, with memory of requests in flight.
            unsafe { transport.enable_queue(index, &addresses)? };
        }
        transport.set_status(negotiated.status() | Status::DRIVER_OK)?;
        self.run_state = RunState::Running;
        Ok(())
    }

    pub(super) fn is_claimed(&self, index: u16) -> bool {
        self.claimed[usize::from(index % MAX_QUEUES / 8)] & 1 << (index % 8) != 0
    }

    pub(super) fn set_claimed(&mut self, index: u16, is_claimed: bool) {
        let (byte, bit) = (&mut self.claimed[usize::from(index % MAX_QUEUES / 8)], index % 8);
        *byte = *byte & !(1 << bit) | u8::from(is_claimed) << bit;
    }

    /// Leases out virtqueue `index` of a running device. The caller must have claimed that index,
    /// and must hold no other lease on it.
    #[inline(never)]
    pub(super) fn lease<T: Transport>(
        &mut self,
        negotiated: &NegotiatedOptions,
        (index, doorbell): (u16, T::Doorbell),
        epoch: u32,
        place: &mut Option<RingLease<T>>,
    ) {
        let (view, _memory) = self.ring_memory(negotiated, index);
        self.lease_count += 1;
        *place =
            Some(RingLease { ring: negotiated.layout().attach(view), doorbell, epoch, _memory });
    }

    fn ring_memory(&mut self, negotiated: &NegotiatedOptions, index: u16) -> (DmaView, Buffer) {
        let rings = self.rings.as_mut().expect("a device that starts has rings");
        // SAFETY: the view is returned with a reference that keeps the memory allocated, and only
        // the one queue that has claimed `index` accesses memory through it.
        let view = unsafe { rings.view() };
        (view.skip(negotiated.layout().bytes() * usize::from(index)), rings.keep_alive())
    }

    /// Frees the rings. The device must no longer be able to access them.
    pub(super) fn free_rings(&mut self) {
        if let Some(rings) = self.rings.take() {
            rings.free();
        }
    }

    pub(super) fn begin_reset(&mut self, transport: &impl Transport, now: Duration, cause: Error) {
        (self.run_state, self.cause) = (RunState::Resetting { since: now }, cause);
        // If this fails, the status says whether the device is gone or still running.
        let _ = transport.set_status(Status::empty());
    }

    /// Checks whether a reset in progress has completed, and returns the resulting state.
    pub(super) fn advance_reset(&mut self, transport: &impl Transport) -> RunState {
        if matches!(self.run_state, RunState::Resetting { .. } | RunState::ResetRefused) {
            let status = transport.status();
            if is_quiesced(status) {
                barrier::acquire();
                self.run_state = RunState::Stopped;
            } else if status.is_ok_and(|status| status.contains(Status::FAILED)) {
                self.run_state = RunState::ResetRefused;
            }
        }
        self.run_state
    }
}

/// Resets a device that is in an unknown state, and waits until it has confirmed that.
pub(super) fn first_reset(
    transport: &impl Transport,
    hal: &impl Hal,
    timeout: Duration,
) -> Result<(), Error> {
    transport.set_status(Status::empty())?;
    // `FAILED` may be the device's refusal, or an earlier driver may have set it and the reset is
    // still in progress. Only waiting tells the two apart.
    let has_failed = transport.status()?.contains(Status::FAILED);
    let (timeout, error) = if has_failed {
        let refused = &"the device cannot be reset: its status stays FAILED, as Firecracker's does \
                        once it has been started";
        (timeout.min(FAILED_RESET_TIMEOUT), Error::new(ErrorKind::Unsupported, refused))
    } else {
        let timed_out = &"timed out waiting for the device to complete its reset";
        (timeout, Error::new(ErrorKind::TimedOut, timed_out))
    };
    let is_reset = || transport.status().map(|status| status.is_empty().then_some(())).transpose();
    wait_for(hal, timeout, is_reset).ok_or(error)?
}

/// Whether `status` shows that the device accesses no memory any more, because it is reset or gone.
fn is_quiesced(status: Result<Status, Error>) -> bool {
    status.map_or_else(|error| error.kind() == ErrorKind::Gone, |status| status.is_empty())
}
