//! The controller's state and registers.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering;

use blkring_drivers::nvme::Quirks;
use blkring_drivers::nvme::spec::Command;
use blkring_drivers::nvme::spec::registers::{self, cc, csts};
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};

use super::events::Events;
use super::io::Namespace;
use super::memory::{HostMemory, Mapping};
use super::queues::{CompletionQueue, SubmissionQueue};
use super::quirks::Times;
use super::{Config, Faults, Stats};

/// An NVMe controller.
pub struct Controller {
    /// The faults to inject.
    pub faults: Faults,
    /// What the host has done so far.
    pub stats: Stats,
    pub(super) config: Config,
    pub(super) memory: HostMemory,
    /// BAR 0, which holds the last value written to each register and doorbell.
    pub(super) bar: Mapping,
    pub(super) bar_file: OwnedFd,
    pub(super) times: Times,
    pub(super) ready: bool,
    shut_down: bool,
    pub(super) sqs: BTreeMap<u16, SubmissionQueue>,
    pub(super) cqs: BTreeMap<u16, CompletionQueue>,
    /// The addresses of the shadow doorbells and of their event indices.
    pub(super) shadow: Option<(u64, u64)>,
    /// Commands that were fetched but not yet executed, each with its queue id.
    pub(super) held: Vec<(u16, Command)>,
    pub(super) vectors: BTreeMap<u16, OwnedFd>,
    pub(super) namespaces: Vec<Namespace>,
    pub(super) events: Events,
    pub(super) critical_warning: u8,
    pub(super) acre: bool,
    /// The features Temperature Threshold and Timestamp.
    pub(super) settings: (u32, [u8; 8]),
}

impl Controller {
    pub(super) fn new(config: Config) -> Self {
        let bar_file = memfd_create("nvme-model-bar", MemfdFlags::CLOEXEC).expect("memfd");
        ftruncate(&bar_file, config.bar_bytes as u64).expect("sizing the BAR");
        let bar = Mapping::new(bar_file.as_fd(), 0, config.bar_bytes).expect("mapping the BAR");
        bar.word(registers::CC).store(config.left_enabled.into(), Ordering::Relaxed);
        Self {
            faults: Faults::default(),
            stats: Stats::default(),
            memory: HostMemory::default(),
            bar,
            bar_file,
            times: Times::default(),
            ready: config.left_enabled,
            shut_down: false,
            sqs: BTreeMap::new(),
            cqs: BTreeMap::new(),
            shadow: None,
            held: Vec::new(),
            vectors: BTreeMap::new(),
            namespaces: config.namespaces.iter().map(Namespace::new).collect(),
            events: Events::default(),
            critical_warning: 0,
            acre: false,
            settings: (343, [0; 8]),
            config,
        }
    }

    /// How many regions of host memory are mapped for it.
    pub fn mapped_regions(&self) -> usize {
        self.memory.regions()
    }

    /// Whether the host has set Advanced Command Retry Enable since the last reset.
    pub fn acre(&self) -> bool {
        self.acre
    }

    /// Whether CC.EN is set and CSTS.RDY is not.
    pub fn is_enabling(&self) -> bool {
        self.register(registers::CC) & cc::EN != 0 && !self.ready
    }

    /// Ends the fault `never_ready` of a controller that [is enabling](Self::is_enabling).
    pub fn become_ready(&mut self) {
        self.faults.never_ready = false;
        self.enable(self.register(registers::CC));
    }

    pub(super) fn read_register(&mut self, offset: usize) -> u32 {
        self.stats.register_reads += 1;
        self.check_register_quirks();
        if let Some(value) = self.faults.removed_value {
            return value;
        }
        let flag = |set: bool, bits: u32| if set { bits } else { 0 };
        let config = &self.config;
        match offset {
            // CAP.CQR is set, and CAP.TO is 1, which is 500 ms.
            registers::CAP => {
                flag(!config.quirks.contains(Quirks::ZERO_MQES), config.mqes.into())
                    | 1 << 16
                    | 1 << 24
            }
            // The high half of CAP. CSS has the bits for the NVM command set and for other I/O
            // sets.
            4 => {
                u32::from(config.dstrd)
                    | 0x41 << 5
                    | (u32::from(config.mpsmin) * 0x11) << 16
                    | flag(config.crwmt != 0, 1 << 27)
            }
            registers::CRTO => u32::from(config.crwmt) | 1 << 16,
            registers::VS => config.version,
            registers::CSTS => {
                let is_still_fatal = self.faults.fatal_for_reads > 0;
                self.faults.fatal_for_reads -= u32::from(is_still_fatal);
                flag(self.ready, csts::RDY)
                    | flag(self.faults.fatal || is_still_fatal, csts::CFS)
                    | flag(self.shut_down, csts::SHST_COMPLETE)
            }
            _ => self.register(offset),
        }
    }

    pub(super) fn write_register(&mut self, offset: usize, value: u32) {
        if self.faults.removed_value.is_some() {
            return;
        }
        let old = self.bar.word(offset).swap(value, Ordering::AcqRel);
        match offset {
            registers::CC => self.configure(old, value),
            registers::DOORBELLS.. => self.handle_doorbell(offset - registers::DOORBELLS),
            _ if self.ready => self.violation(format!("register {offset:#x} set while enabled")),
            _ => {}
        }
    }

    pub(super) fn register(&self, offset: usize) -> u32 {
        self.bar.word(offset).load(Ordering::Acquire)
    }

    pub(super) fn page_bytes(&self) -> usize {
        4096 << (self.register(registers::CC) >> cc::MPS_SHIFT & 0xf)
    }

    pub(super) fn stride_bytes(&self) -> usize {
        4 << self.config.dstrd
    }

    pub(super) fn violation(&mut self, what: String) {
        self.stats.violations.push(what);
    }

    pub(super) fn is_working(&self) -> bool {
        let stopped =
            self.faults.fatal || self.faults.removed_value.is_some() || self.stats.isolated;
        self.ready && !self.shut_down && !stopped
    }

    fn handle_doorbell(&mut self, offset: usize) {
        if !offset.is_multiple_of(self.stride_bytes()) {
            return self.violation(format!("write between doorbells, at {offset:#x}"));
        }
        match offset / self.stride_bytes() {
            0 | 1 => {}
            index if index % 2 == 0 => self.stats.sq_doorbells += 1,
            _ => self.stats.cq_doorbells += 1,
        }
        self.work();
    }

    fn configure(&mut self, old: u32, new: u32) {
        if old & cc::EN != 0 && (old ^ new) & !(cc::EN | 3 << 14) != 0 {
            self.violation("the configuration was changed while enabled".into());
        }
        match (old & cc::EN != 0, new & cc::EN != 0) {
            (false, true) => self.enable(new),
            (true, false) if !self.faults.never_resets => self.reset(),
            _ => {}
        }
        if new & !old & cc::SHN_NORMAL != 0 {
            self.stats.shutdowns += 1;
            self.shut_down = !self.faults.never_shuts_down;
            if self.io_queues() > 0 {
                self.violation("shutdown before the I/O queues were deleted".into());
            }
        }
    }

    fn enable(&mut self, configuration: u32) {
        if self.ready {
            return self.violation("enabled before the reset had completed".into());
        }
        if configuration & 0xff << 16 != cc::ENTRY_SIZES {
            self.violation("wrong entry sizes".into());
        }
        self.faults.fatal =
            self.faults.fatal_on_enable || self.page_bytes() != 4096 << self.config.mpsmin;
        if self.faults.never_ready || self.faults.fatal {
            return;
        }
        let read_u64 = |at| u64::from(self.register(at + 4)) << 32 | u64::from(self.register(at));
        let (sq, cq) = (read_u64(registers::ASQ), read_u64(registers::ACQ));
        let sizes_z = self.register(registers::AQA);
        self.add_cq(0, cq, (sizes_z >> 16) + 1, Some(0));
        self.add_sq(0, sq, (sizes_z & 0xfff) + 1, 0);
        self.ready = true;
    }

    /// A controller reset, which discards every queue and command.
    pub(super) fn reset(&mut self) {
        self.stats.resets += 1;
        self.times.disabled_at = Some(self.times.now);
        (self.ready, self.shut_down, self.faults.fatal) = (false, false, false);
        self.bar.word(registers::CC).store(0, Ordering::Release);
        self.sqs.clear();
        self.cqs.clear();
        self.held.clear();
        (self.shadow, self.events, self.acre) = (None, Events::default(), false);
    }

    /// Removes a DMA mapping. That is a violation while the controller has a live queue in it.
    pub(super) fn unmap(&mut self, address: u64) {
        self.memory.unmap(address);
        let bases = self.sqs.values().map(|sq| sq.base);
        let mut bases = bases.chain(self.cqs.values().map(|cq| cq.base));
        let orphaned = bases.any(|base| self.memory.word(base).is_err());
        let is_quiesced = self.shut_down
            && self.io_queues() == 0
            && self.shadow.is_none()
            && self.events.request.is_none();
        if orphaned && !is_quiesced && self.faults.removed_value.is_none() && !self.stats.isolated {
            self.violation("the memory of a live queue was unmapped".into());
        }
    }
}
