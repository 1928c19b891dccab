//! The registers through which the controller is enabled, disabled and shut down (Base 3.1.3).

use core::task::{Poll, ready};
use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use super::nanoseconds;
use crate::hal::{Hal, barrier, wait_for};
use crate::nvme::Quirks;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::queue_pair::QueuePair;
use crate::nvme::spec::registers::{
    ACQ, AQA, ASQ, CAP, CC, CRTO, CSTS, Capabilities, DOORBELLS, TIMEOUT_UNIT, VS, cc, csts,
};

pub(super) const GONE: Error =
    Error::new(ErrorKind::Gone, &"the controller is gone: its registers read as all ones or zeros");
const FATAL: Error = Error::new(ErrorKind::Io, &"the controller reports a fatal status");
const SHUTDOWN_TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the controller did not finish its shutdown within its time-out (RTD3E, at least 5 s)",
);

/// The largest CAP.MPSMIN that is supported. Each queue takes at least one page of that size.
const MAX_PAGE_BYTES: u32 = 1 << 16;
/// The limit on any time-out that the controller reports. CRTO can be nine hours and RTD3E over
/// one, and so long a wait would look like a hang.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(15 * 60);

/// The wait that the quirk of the same name asks for.
const DELAY_BEFORE_INIT: Duration = Duration::from_secs(2);

/// The values of CSTS and CC at one time.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) csts: u32,
    pub(super) cc: u32,
}

impl Sample {
    /// Fails unless the controller is ready and has no fatal status.
    pub(super) fn check(self) -> Result<(), Error> {
        match self.csts & (csts::RDY | csts::CFS) {
            csts::RDY => Ok(()),
            0 => Err(Error::new(ErrorKind::Io, &"the controller has reset itself")),
            _ => Err(FATAL),
        }
    }
}

pub(in crate::nvme::pcie) struct Registers<B> {
    pub(in crate::nvme::pcie) bus: B,
    pub(in crate::nvme::pcie) capabilities: Capabilities,
    /// The VS register. Identify reports the version too, but only since NVMe 1.2.
    pub(super) version: u32,
    pub(super) quirks: Quirks,
    pub(super) ready_timeout_ns: u64,
}

impl<B: Bus> Registers<B> {
    pub(super) fn new(bus: B, hal: &impl Hal, quirks: Quirks) -> Result<Self, Error> {
        if quirks.contains(Quirks::LONG_SQES) {
            let detail = &"the controller needs submission queue entries of 128 bytes";
            return Err(Error::new(ErrorKind::Unsupported, detail));
        }
        if quirks.contains(Quirks::DELAY_BEFORE_INIT) {
            wait_for(hal, DELAY_BEFORE_INIT, || None::<()>);
        }
        let mut capabilities = decode_capabilities(bus.read(CAP)?, bus.read(CAP + 4)?)?;
        if quirks.contains(Quirks::ZERO_MQES) && capabilities.max_queue_entries() == 1 {
            // MQES is the low 16 bits of CAP, and counts from zero.
            capabilities.0 |= 63;
        }
        let mut ready_timeout = capabilities.ready_timeout().max(TIMEOUT_UNIT);
        if capabilities.has_ready_timeouts() {
            // CRTO should be at least CAP.TO, but some drives report less.
            let with_media = TIMEOUT_UNIT * (bus.read(CRTO)? & 0xffff);
            ready_timeout = with_media.clamp(ready_timeout, MAX_WAIT);
        }
        let this = Self {
            version: bus.read(VS)?,
            bus,
            capabilities,
            quirks,
            ready_timeout_ns: nanoseconds(ready_timeout),
        };
        let fail = |kind, detail| Err(Error::new(kind, detail));
        if this.doorbell_pairs() < 2 {
            return fail(ErrorKind::Protocol, &"the controller's doorbells lie outside its BAR");
        }
        if capabilities.max_queue_entries() < 2 {
            return fail(ErrorKind::Protocol, &"the controller's queues cannot hold a command");
        }
        if !capabilities.has_nvm_command_set() && !capabilities.has_io_command_sets() {
            return fail(ErrorKind::Unsupported, &"the controller has no I/O command set");
        }
        if capabilities.min_page_bytes() > MAX_PAGE_BYTES {
            return fail(ErrorKind::Unsupported, &"the controller's pages are larger than 64 KiB");
        }
        Ok(this)
    }

    /// How many queues, the admin queue included, have their doorbells inside the BAR.
    pub(super) fn doorbell_pairs(&self) -> usize {
        self.bus.size().saturating_sub(DOORBELLS) / (2 * self.capabilities.doorbell_stride_bytes())
    }

    /// Reads CSTS and CC, without waiting for the bus.
    #[inline(never)]
    pub(super) fn sample(&self) -> Poll<Result<Sample, Error>> {
        let [csts, cc, low, high] = ready!(self.bus.poll_read([CSTS, CC, CAP, CAP + 4]))?;
        Poll::Ready(match csts {
            u32::MAX => Err(GONE),
            // CSTS is 0 both on a disabled controller and on an emulated one that was unplugged.
            // CAP tells them apart.
            0 => decode_capabilities(low, high).map(|_| Sample { csts, cc }),
            _ => Ok(Sample { csts, cc }),
        })
    }

    /// Starts a reset. The other fields of CC are kept, because the page size and the entry sizes
    /// must not change while the controller is enabled.
    pub(super) fn clear_enable(&self, sample: Sample) -> Result<(), Error> {
        self.bus.write(CC, sample.cc & !(cc::EN | cc::SHN))
    }

    /// Starts to enable the controller.
    pub(super) fn enable(&self, admin: &QueuePair) -> Result<(), Error> {
        let ((sq, sq_entries), (cq, cq_entries)) =
            (admin.sq.base_and_entries(), admin.cq.base_and_entries());
        barrier::release();
        let configuration = self.configuration();
        let writes = [
            (AQA, (cq_entries - 1) << 16 | (sq_entries - 1)),
            (ASQ, sq as u32),
            (ASQ + 4, (sq >> 32) as u32),
            (ACQ, cq as u32),
            (ACQ + 4, (cq >> 32) as u32),
            // Some controllers latch their configuration before they see the enable bit.
            (CC, configuration),
            (CC, configuration | cc::EN),
        ];
        writes.iter().try_for_each(|&(offset, value)| self.bus.write(offset, value))
    }

    /// Performs a normal shutdown, in which the controller makes its write cache and state durable.
    /// This blocks.
    pub(super) fn shut_down(&self, hal: &impl Hal, timeout: Duration) -> Result<(), Error> {
        self.bus.write(CC, self.configuration() | cc::EN | cc::SHN_NORMAL)?;
        let outcome = || match self.bus.read(CSTS) {
            Ok(u32::MAX | 0) => Some(Err(GONE)),
            Ok(status) if status & csts::CFS != 0 => Some(Err(FATAL)),
            Ok(status) => (status & csts::SHST == csts::SHST_COMPLETE).then_some(Ok(())),
            Err(error) => Some(Err(error)),
        };
        wait_for(hal, timeout, outcome).unwrap_or(Err(SHUTDOWN_TIMED_OUT))
    }

    fn configuration(&self) -> u32 {
        let page = self.capabilities.min_page_bytes().ilog2() - 12;
        let command_sets = if self.capabilities.has_io_command_sets() { cc::CSS_ALL } else { 0 };
        cc::ENTRY_SIZES | page << cc::MPS_SHIFT | command_sets
    }
}

fn decode_capabilities(low: u32, high: u32) -> Result<Capabilities, Error> {
    match (low, high) {
        (0, 0) | (_, u32::MAX) => Err(GONE),
        (low, high) => Ok(Capabilities(u64::from(high) << 32 | u64::from(low))),
    }
}
