//! Turns the controller off and on (Base 3.5, 3.6 and 3.7). Every wait has a deadline.

use core::time::Duration;

use blkring_core::{Error, ErrorKind};

use crate::hal::{Hal, barrier, wait_for};
use crate::nvme::Bus;
use crate::nvme::rings::Rings;
use crate::nvme::spec::registers::{
    ACQ, AQA, ASQ, CAP, CC, CRTO, CSTS, Capabilities, DOORBELLS, TIMEOUT_UNIT, VS, cc, csts,
};

pub(super) const VANISHED: Error =
    Error::new(ErrorKind::Gone, &"the controller is gone: its registers read as all ones or zeros");
pub(super) const FATAL: Error = Error::new(ErrorKind::Io, &"the controller reports a fatal status");
const NEVER_READY: Error =
    Error::new(ErrorKind::TimedOut, &"the controller did not become ready in time");
const NEVER_RESET: Error =
    Error::new(ErrorKind::TimedOut, &"the controller did not finish its reset in time");
const NEVER_SHUT_DOWN: Error =
    Error::new(ErrorKind::TimedOut, &"the controller did not finish its shutdown in time");

/// The largest page that the driver sets aside for each ring.
const MAX_PAGE_BYTES: u32 = 1 << 16;
/// CRTO can name nine hours and RTD3E one, which nobody would tell from a hang.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(15 * 60);

pub(in crate::nvme) struct Registers<B> {
    pub(in crate::nvme) bus: B,
    pub(in crate::nvme) capabilities: Capabilities,
    /// Identify has it too, but only since NVMe 1.2.
    pub(super) version: u32,
    ready_timeout: Duration,
}

impl<B: Bus> Registers<B> {
    pub(super) fn new(bus: B) -> Result<Self, Error> {
        let capabilities = read_capabilities(&bus)?;
        let mut ready_timeout = capabilities.ready_timeout().max(TIMEOUT_UNIT);
        if capabilities.has_ready_timeouts() {
            // It should never be the shorter one, but on some drives it is.
            let with_media = TIMEOUT_UNIT * (bus.read(CRTO)? & 0xffff);
            ready_timeout = with_media.clamp(ready_timeout, MAX_WAIT);
        }
        let this = Self { version: bus.read(VS)?, bus, capabilities, ready_timeout };
        let refuse = |kind, detail| Err(Error::new(kind, detail));
        if this.doorbell_pairs() < 2 {
            return refuse(ErrorKind::Protocol, &"the controller's doorbells lie outside its BAR");
        }
        if capabilities.max_queue_entries() < 2 {
            return refuse(ErrorKind::Protocol, &"the controller's queues cannot hold a command");
        }
        if !capabilities.has_nvm_command_set() && !capabilities.has_io_command_sets() {
            return refuse(ErrorKind::Unsupported, &"the controller has no I/O command set");
        }
        if capabilities.min_page_bytes() > MAX_PAGE_BYTES {
            return refuse(
                ErrorKind::Unsupported,
                &"the controller's pages are larger than 64 KiB",
            );
        }
        Ok(this)
    }

    /// How many queues, the admin queue included, have their doorbells inside the BAR.
    pub(super) fn doorbell_pairs(&self) -> usize {
        self.bus.size().saturating_sub(DOORBELLS) / (2 * self.capabilities.doorbell_stride_bytes())
    }

    /// Whether a controller that was enabled still works.
    pub(super) fn check(&self) -> Result<(), Error> {
        match self.status()? & (csts::RDY | csts::CFS) {
            csts::RDY => Ok(()),
            0 => Err(Error::new(ErrorKind::Io, &"the controller has reset itself")),
            _ => Err(FATAL),
        }
    }

    /// Resets the controller. Once this succeeds, it has no queues and touches no memory.
    pub(super) fn disable(&self, hal: &impl Hal) -> Result<(), Error> {
        let configuration = self.bus.read(CC)?;
        let mut busy = csts::RDY;
        if configuration & cc::EN != 0 {
            // Disabling one that is still on its way to being ready is undefined.
            let settled = |status| status & (csts::RDY | csts::CFS) != 0;
            self.wait(hal, self.ready_timeout, settled)?;
            // So is changing the page size or an entry size while it is enabled.
            self.bus.write(CC, configuration & !(cc::EN | cc::SHN))?;
            // A fatal status that has yet to clear would pass for a new one.
            busy |= csts::CFS;
        }
        let status = self.wait(hal, self.ready_timeout, |status| status & busy == 0)?;
        let has_stopped = status.is_some() || self.status()? & csts::RDY == 0;
        if has_stopped { Ok(()) } else { Err(NEVER_RESET) }
    }

    pub(super) fn enable(&self, hal: &impl Hal, admin: &Rings) -> Result<(), Error> {
        let ((sq, sq_entries), (cq, cq_entries)) = (admin.sq(), admin.cq());
        barrier::release();
        self.bus.write(AQA, (cq_entries - 1) << 16 | (sq_entries - 1))?;
        for (register, address) in [(ASQ, sq), (ACQ, cq)] {
            self.bus.write(register, address as u32)?;
            self.bus.write(register + 4, (address >> 32) as u32)?;
        }
        // Some controllers latch their configuration before they see the enable bit.
        self.bus.write(CC, self.configuration())?;
        self.bus.write(CC, self.configuration() | cc::EN)?;
        let settled = |status| status & (csts::RDY | csts::CFS) != 0;
        self.wait(hal, self.ready_timeout, settled)?.ok_or(NEVER_READY)?;
        self.check()
    }

    /// Has the controller make its cache and its own state durable.
    pub(super) fn shut_down(&self, hal: &impl Hal, timeout: Duration) -> Result<(), Error> {
        self.bus.write(CC, self.configuration() | cc::EN | cc::SHN_NORMAL)?;
        let over = |status| status & csts::SHST == csts::SHST_COMPLETE || status & csts::CFS != 0;
        match self.wait(hal, timeout, over)?.ok_or(NEVER_SHUT_DOWN)? & csts::CFS {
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
            u32::MAX => Err(VANISHED),
            // A disabled controller and an unplugged emulated one differ only in other registers.
            0 => read_capabilities(&self.bus).map(|_| 0),
            status => Ok(status),
        }
    }

    /// The first status that is `wanted`, or `None` if there is none in time.
    fn wait(
        &self,
        hal: &impl Hal,
        timeout: Duration,
        wanted: impl Fn(u32) -> bool,
    ) -> Result<Option<u32>, Error> {
        let look =
            || Some(self.status()).filter(|status| status.is_err() || status.is_ok_and(&wanted));
        wait_for(hal, timeout, look).transpose()
    }
}

fn read_capabilities(bus: &impl Bus) -> Result<Capabilities, Error> {
    match (bus.read(CAP)?, bus.read(CAP + 4)?) {
        (0, 0) | (_, u32::MAX) => Err(VANISHED),
        (low, high) => Ok(Capabilities(u64::from(high) << 32 | u64::from(low))),
    }
}
