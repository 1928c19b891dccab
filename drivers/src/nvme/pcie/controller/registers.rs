//! Enables, disables and shuts down the controller through CC and CSTS (Base 3.5, 3.6 and 3.7).
//! Every wait has a deadline.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use crate::hal::{Hal, barrier, wait_for};
use crate::nvme::Quirks;
use crate::nvme::pcie::Bus;
use crate::nvme::pcie::queue_pair::QueuePair;
use crate::nvme::spec::registers::{
    ACQ, AQA, ASQ, CAP, CC, CRTO, CSTS, Capabilities, DOORBELLS, TIMEOUT_UNIT, VS, cc, csts,
};

pub(super) const GONE: Error =
    Error::new(ErrorKind::Gone, &"the controller is gone: its registers read as all ones or zeros");
pub(super) const FATAL: Error = Error::new(ErrorKind::Io, &"the controller reports a fatal status");
const READY_TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the controller did not become ready within its time-out (CAP.TO or CRTO)",
);
const RESET_TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the controller did not finish its reset within its time-out (CAP.TO or CRTO)",
);
const SHUTDOWN_TIMED_OUT: Error = Error::new(
    ErrorKind::TimedOut,
    &"the controller did not finish its shutdown within its time-out (RTD3E, at least 5 s)",
);

/// The largest CAP.MPSMIN that is supported. Each queue takes at least one page of that size.
const MAX_PAGE_BYTES: u32 = 1 << 16;
/// The limit on any time-out that the controller reports. CRTO can be nine hours and RTD3E over
/// one, and so long a wait would look like a hang.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(15 * 60);

/// The waits that the quirks of the same names ask for.
const DELAY_BEFORE_INIT: Duration = Duration::from_secs(2);
const DELAY_AFTER_DISABLE: Duration = Duration::from_millis(2500);

pub(in crate::nvme::pcie) struct Registers<B> {
    pub(in crate::nvme::pcie) bus: B,
    pub(in crate::nvme::pcie) capabilities: Capabilities,
    /// The VS register. Identify reports the version too, but only since NVMe 1.2.
    pub(super) version: u32,
    pub(super) quirks: Quirks,
    ready_timeout: Duration,
}

impl<B: Bus> Registers<B> {
    pub(super) fn new(bus: B, hal: &impl Hal, quirks: Quirks) -> Result<Self, Error> {
        if quirks.contains(Quirks::LONG_SQES) {
            let detail = &"the controller needs submission queue entries of 128 bytes";
            return Err(Error::new(ErrorKind::Unsupported, detail));
        }
        if quirks.contains(Quirks::DELAY_BEFORE_INIT) {
            delay(hal, DELAY_BEFORE_INIT);
        }
        let mut capabilities = read_capabilities(&bus)?;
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
        let this = Self { version: bus.read(VS)?, bus, capabilities, quirks, ready_timeout };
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

    /// Reads CSTS, and fails unless the controller is ready and has no fatal status.
    pub(super) fn check_status(&self) -> Result<(), Error> {
        match self.status()? & (csts::RDY | csts::CFS) {
            csts::RDY => Ok(()),
            0 => Err(Error::new(ErrorKind::Io, &"the controller has reset itself")),
            _ => Err(FATAL),
        }
    }

    /// Resets the controller by clearing CC.EN. Once this succeeds, it has no queues and does no
    /// DMA.
    pub(super) fn disable(&self, hal: &impl Hal) -> Result<(), Error> {
        let configuration = self.bus.read(CC)?;
        let mut must_clear = csts::RDY;
        if configuration & cc::EN != 0 {
            // Clearing CC.EN before CSTS.RDY is set has undefined results.
            let is_ready_or_fatal = |status| status & (csts::RDY | csts::CFS) != 0;
            self.wait(hal, self.ready_timeout, is_ready_or_fatal)?;
            // The other fields are kept, because the page size and the entry sizes must not change
            // while the controller is enabled.
            self.bus.write(CC, configuration & !(cc::EN | cc::SHN))?;
            if self.quirks.contains(Quirks::DELAY_AFTER_DISABLE) {
                delay(hal, DELAY_AFTER_DISABLE);
            }
            // Wait for CSTS.CFS to clear too, or it would be taken for a new failure after
            // enabling.
            must_clear |= csts::CFS;
        }
        let status = self.wait(hal, self.ready_timeout, |status| status & must_clear == 0)?;
        let has_stopped = status.is_some() || self.status()? & csts::RDY == 0;
        if has_stopped { Ok(()) } else { Err(RESET_TIMED_OUT) }
    }

    pub(super) fn enable(&self, hal: &impl Hal, admin: &QueuePair) -> Result<(), Error> {
        let ((sq, sq_entries), (cq, cq_entries)) =
            (admin.sq.base_and_entries(), admin.cq.base_and_entries());
        barrier::release();
        self.bus.write(AQA, (cq_entries - 1) << 16 | (sq_entries - 1))?;
        for (register, address) in [(ASQ, sq), (ACQ, cq)] {
            self.bus.write(register, address as u32)?;
            self.bus.write(register + 4, (address >> 32) as u32)?;
        }
        // Some controllers latch their configuration before they see the enable bit.
        self.bus.write(CC, self.configuration())?;
        self.bus.write(CC, self.configuration() | cc::EN)?;
        let is_ready_or_fatal = |status| status & (csts::RDY | csts::CFS) != 0;
        self.wait(hal, self.ready_timeout, is_ready_or_fatal)?.ok_or(READY_TIMED_OUT)?;
        self.check_status()
    }

    /// Performs a normal shutdown, in which the controller makes its write cache and state durable.
    pub(super) fn shut_down(&self, hal: &impl Hal, timeout: Duration) -> Result<(), Error> {
        self.bus.write(CC, self.configuration() | cc::EN | cc::SHN_NORMAL)?;
        let is_complete_or_fatal =
            |status| status & csts::SHST == csts::SHST_COMPLETE || status & csts::CFS != 0;
        match self.wait(hal, timeout, is_complete_or_fatal)?.ok_or(SHUTDOWN_TIMED_OUT)? & csts::CFS
        {
            0 => Ok(()),
            _ => Err(FATAL),
        }
    }

    fn configuration(&self) -> u32 {
        let page = self.capabilities.min_page_bytes().ilog2() - 12;
        let command_sets = if self.capabilities.has_io_command_sets() { cc::CSS_ALL } else { 0 };
        cc::ENTRY_SIZES | page << cc::MPS_SHIFT | command_sets
    }

    fn status(&self) -> Result<u32, Error> {
        match self.bus.read(CSTS)? {
            u32::MAX => Err(GONE),
            // CSTS is 0 both on a disabled controller and on an emulated one that was unplugged.
            // CAP tells them apart.
            0 => read_capabilities(&self.bus).map(|_| 0),
            status => Ok(status),
        }
    }

    /// Polls CSTS until `wanted` accepts it, and returns that value, or `None` after `timeout`.
    fn wait(
        &self,
        hal: &impl Hal,
        timeout: Duration,
        wanted: impl Fn(u32) -> bool,
    ) -> Result<Option<u32>, Error> {
        let poll =
            || Some(self.status()).filter(|status| status.is_err() || status.is_ok_and(&wanted));
        wait_for(hal, timeout, poll).transpose()
    }
}

pub(super) fn delay(hal: &impl Hal, time: Duration) {
    wait_for(hal, time, || None::<()>);
}

fn read_capabilities(bus: &impl Bus) -> Result<Capabilities, Error> {
    match (bus.read(CAP)?, bus.read(CAP + 4)?) {
        (0, 0) | (_, u32::MAX) => Err(GONE),
        (low, high) => Ok(Capabilities(u64::from(high) << 32 | u64::from(low))),
    }
}
