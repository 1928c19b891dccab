//! What a device's queues share off the data path: who has which ring, and how far a reset is.
//!
//! A fault on any queue resets the whole device, and ends an epoch. Each queue fails what it has
//! in flight once the reset is confirmed. The next request starts the device again.

use core::time::Duration;

use blkring_core::{Buffer, Error, ErrorKind};

use super::config::MAX_QUEUES;
use super::memory::{Dma, View};
use super::negotiate::Terms;
use super::ring::AnyRing;
use super::spec::Status;
use super::transport::Transport;
use crate::hal::{Hal, barrier};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Running,
    /// Told to reset at this time. It may still touch memory.
    Resetting {
        since: Duration,
    },
    /// Reset, and able to start again.
    Stopped,
}

/// One queue's hold on its ring, for one epoch.
pub(super) struct Link<T: Transport> {
    pub ring: AnyRing,
    pub doorbell: T::Doorbell,
    pub epoch: u32,
    _memory: Buffer,
}

pub(super) struct Control {
    pub phase: Phase,
    /// Why the device last stopped.
    pub cause: Error,
    /// Set if it failed to start again. It is not tried twice.
    pub is_broken: bool,
    pub capacity: u64,
    /// The configuration that `capacity` came from.
    pub generation: u32,
    /// What the program chose, to be restored after a reset.
    pub write_cache: Option<bool>,
    /// Where each ring stands that no queue owns.
    pub idle_rings: [Option<u16>; MAX_QUEUES as usize],
    /// How many links exist, of any epoch.
    pub links: u16,
    rings: Option<Dma>,
}

impl Control {
    pub(super) fn new(terms: &Terms, generation: u32) -> Self {
        Self {
            phase: Phase::Stopped,
            cause: ErrorKind::Aborted.into(),
            is_broken: false,
            capacity: terms.limits.capacity,
            generation,
            write_cache: None,
            idle_rings: core::array::from_fn(|index| {
                (index < terms.info.queues.into()).then_some(0)
            }),
            links: 0,
            rings: None,
        }
    }

    /// Gives a device that has agreed on `terms` its rings, and sets it running.
    pub(super) fn start(
        &mut self,
        transport: &impl Transport,
        hal: &impl Hal,
        terms: &Terms,
    ) -> Result<(), Error> {
        let shape = terms.shape();
        match &mut self.rings {
            Some(rings) if self.links == 0 => rings.clear(),
            // A queue on another thread may not have seen the reset yet, and still write its ring.
            _ => {
                self.free_rings();
                let len = shape.bytes() * usize::from(terms.info.queues);
                self.rings = Some(Dma::new(hal, len, shape.alignment())?);
            }
        }
        self.idle_rings.iter_mut().flatten().for_each(|position| *position = 0);
        barrier::release();
        for index in 0..terms.info.queues {
            let addresses = shape.addresses(self.ring_memory(terms, index).0);
            // SAFETY: the rings are freed only after a reset, and only a queue driver fills them.
            unsafe { transport.enable_queue(index, &addresses)? };
        }
        transport.set_status(terms.status() | Status::DRIVER_OK)?;
        self.phase = Phase::Running;
        Ok(())
    }

    /// Hands out ring `index` of a running device. The caller owns that index, and has no link.
    pub(super) fn link<T: Transport>(
        &mut self,
        transport: &T,
        terms: &Terms,
        (index, position): (u16, u16),
        epoch: u32,
    ) -> Result<Link<T>, Error> {
        let doorbell = transport.doorbell(index)?;
        let (view, _memory) = self.ring_memory(terms, index);
        self.links += 1;
        Ok(Link { ring: terms.shape().attach(view, position), doorbell, epoch, _memory })
    }

    fn ring_memory(&mut self, terms: &Terms, index: u16) -> (View, Buffer) {
        let rings = self.rings.as_mut().expect("a device that starts has rings");
        // SAFETY: the view goes with a hold on the memory, to the one owner of the index.
        let view = unsafe { rings.view() };
        (view.skip(terms.shape().bytes() * usize::from(index)), rings.hold())
    }

    /// Frees the rings of a device that has let go of them.
    pub(super) fn free_rings(&mut self) {
        if let Some(rings) = self.rings.take() {
            rings.free();
        }
    }

    pub(super) fn begin_reset(&mut self, transport: &impl Transport, now: Duration, cause: Error) {
        (self.phase, self.cause) = (Phase::Resetting { since: now }, cause);
        // If this fails, the status says whether the device is gone or still running.
        let _ = transport.set_status(Status::empty());
    }

    /// Looks whether a reset has ended.
    pub(super) fn advance_reset(&mut self, transport: &impl Transport) -> Phase {
        if matches!(self.phase, Phase::Resetting { .. }) && has_let_go(transport.status()) {
            barrier::acquire();
            self.phase = Phase::Stopped;
        }
        self.phase
    }
}

pub(super) fn has_let_go(status: Result<Status, Error>) -> bool {
    status.map_or_else(|error| error.kind() == ErrorKind::Gone, |status| status.is_empty())
}
