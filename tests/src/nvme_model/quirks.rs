//! The faults of real drives. What such a drive would not survive is recorded as a violation.

use std::time::Duration;

use blkring_drivers::nvme::Quirks;
use blkring_drivers::nvme::spec::{Command, admin, cns, io};

use super::Controller;

/// The vendor-specific stripe size of a model with that quirk, encoded as MDTS is.
pub(super) const STRIPE_SIZE: u8 = 3;

/// The simulated time, and when the things happened that some drives need time after.
#[derive(Default)]
pub(super) struct Times {
    pub(super) now: Duration,
    pub(super) disabled_at: Option<Duration>,
    queue_created_at: Duration,
}

impl Controller {
    pub(super) fn check_register_quirks(&mut self) {
        let Times { now, disabled_at, .. } = self.times;
        self.forbid(Quirks::DELAY_BEFORE_INIT, now < Duration::from_secs(2));
        let is_disabling = disabled_at.is_some_and(|at| now - at < Duration::from_millis(2300));
        self.forbid(Quirks::DELAY_AFTER_DISABLE, is_disabling);
    }

    pub(super) fn check_admin_quirks(&mut self, command: &Command) {
        let (cdw10, cdw11) = (command.cdw10.get(), command.cdw11.get());
        let entries = (cdw10 >> 16) + 1;
        match command.opcode {
            admin::IDENTIFY => {
                self.forbid(Quirks::IDENTIFY_CNS, cdw10 as u8 > cns::CONTROLLER);
                self.forbid(Quirks::NO_NAMESPACE_DESCRIPTORS, cdw10 as u8 == cns::DESCRIPTORS);
            }
            admin::CREATE_CQ => self.forbid(Quirks::SINGLE_VECTOR, cdw11 >> 16 != 0),
            admin::CREATE_SQ => {
                self.times.queue_created_at = self.times.now;
                self.forbid(Quirks::MEDIUM_PRIORITY, cdw11 >> 1 & 3 != 2);
                self.forbid(Quirks::QUEUE_DEPTH_ONE, entries > 2);
                self.forbid(Quirks::LARGE_QUEUES, entries < 1024);
                // Every model is as strict about queue sizes as the cloud controllers are.
                if self.cqs.get(&((cdw11 >> 16) as u16)).is_some_and(|cq| cq.entries != entries) {
                    self.violation("the two queues of a pair differ in size".into());
                }
                if !self.cqs[&0].entries.is_multiple_of(64) {
                    self.violation("the admin queue's size is no multiple of 64".into());
                }
            }
            _ => {}
        }
    }

    pub(super) fn check_io_quirks(&mut self, command: &Command) {
        let queue_age = self.times.now - self.times.queue_created_at;
        self.forbid(Quirks::DELAY_AFTER_CREATE_QUEUE, queue_age < Duration::from_micros(100));
        self.forbid(Quirks::NO_WRITE_ZEROES, command.opcode == io::WRITE_ZEROES);
        self.forbid(Quirks::NO_SGL, command.flags & Command::SGL != 0);
        self.forbid(Quirks::LONG_SQES, true);
        if matches!(command.opcode, io::READ | io::WRITE) {
            let stripe_blocks = 4096 << STRIPE_SIZE >> self.config.namespaces[0].lbads.min(15);
            let last = command.lba() % stripe_blocks + u64::from(command.cdw12.get() as u16);
            self.forbid(Quirks::STRIPE_SIZE, last >= stripe_blocks);
        }
    }

    fn forbid(&mut self, quirk: Quirks, has_happened: bool) {
        if has_happened && self.config.quirks.contains(quirk) {
            self.violation(format!("{quirk:?} was not respected"));
        }
    }
}
