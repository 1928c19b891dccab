//! Asynchronous events, and the changes that cause them.

use std::collections::BTreeSet;

use blkring_drivers::nvme::spec::{Command, Status};

use super::data::{Failure, require};
use super::io::Namespace;
use super::{Controller, NamespaceConfig};

pub(super) const LOG_CHANGED_NAMESPACES: u16 = 4;
pub(super) const FEATURE_EVENTS: u32 = 0x0b;
/// In OAES and in the event configuration.
pub(super) const NAMESPACE_NOTICES: u32 = 1 << 8;

/// Event types.
pub(super) const HEALTH: u32 = 1;
const NOTICE: u32 = 2;

/// The state of event reporting, which a reset clears.
#[derive(Default)]
pub(super) struct Events {
    /// The command id of the outstanding Asynchronous Event Request.
    pub(super) request: Option<u16>,
    pub(super) enabled: u32,
    /// Dword 0 of each event that waits for a request.
    queued: Vec<u32>,
    /// The types that have been reported, and whose log page has not been read since.
    masked: BTreeSet<u32>,
    changed_namespaces: BTreeSet<u32>,
}

impl Controller {
    /// Whether it has fetched an Asynchronous Event Request, and so can report an event at once.
    pub fn has_event_request(&self) -> bool {
        self.events.request.is_some()
    }

    /// Changes the size of a namespace without zones.
    pub fn resize_namespace(&mut self, nsid: u32, blocks: u64) {
        let index = self.namespace_index(nsid);
        let namespace = &mut self.namespaces[index];
        (namespace.config.blocks, self.config.namespaces[index].blocks) = (blocks, blocks);
        namespace.bytes.resize((blocks << namespace.config.lbads) as usize, 0);
        self.notify_changed(nsid);
    }

    /// Makes a namespace inactive, and drops its data.
    pub fn detach_namespace(&mut self, nsid: u32) {
        let index = self.namespace_index(nsid);
        self.namespaces.remove(index);
        self.config.namespaces.remove(index);
        self.notify_changed(nsid);
    }

    /// Adds an empty namespace.
    pub fn attach_namespace(&mut self, config: NamespaceConfig) {
        let nsid = config.nsid;
        let index = self.config.namespaces.partition_point(|other| other.nsid < nsid);
        self.namespaces.insert(index, Namespace::new(&config));
        self.config.namespaces.insert(index, config);
        self.notify_changed(nsid);
    }

    /// Sets the critical warning of the health log, and raises an event for the bits that are new.
    pub fn set_critical_warning(&mut self, bits: u8) {
        let new = bits & !std::mem::replace(&mut self.critical_warning, bits);
        if u32::from(new) & self.events.enabled != 0 {
            let information = 2 - new.trailing_zeros().min(2);
            self.raise_event(HEALTH | information << 8 | 2 << 16);
        }
    }

    /// Reports an event with this dword 0, unless its type is masked.
    pub fn raise_event(&mut self, dword: u32) {
        if self.events.masked.insert(dword & 7) {
            self.events.queued.push(dword);
            self.deliver_event();
        }
    }

    pub(super) fn accept_event_request(&mut self, command: &Command) -> Result<(), Failure> {
        if !self.config.events {
            return Err(Status::INVALID_OPCODE.into());
        }
        require(self.events.request.is_none(), Status(0x105), "more event requests than AERL")?;
        self.events.request = Some(command.cid.get());
        self.deliver_event();
        Ok(())
    }

    /// The Changed Namespace List, which reading clears.
    pub(super) fn take_changed_namespaces(&mut self) -> Vec<u8> {
        self.unmask_events(NOTICE);
        let ids = std::mem::take(&mut self.events.changed_namespaces);
        ids.into_iter().flat_map(u32::to_le_bytes).collect()
    }

    pub(super) fn unmask_events(&mut self, kind: u32) {
        self.events.masked.remove(&kind);
    }

    fn namespace_index(&self, nsid: u32) -> usize {
        self.config.namespaces.iter().position(|ns| ns.nsid == nsid).expect("an active namespace")
    }

    fn notify_changed(&mut self, nsid: u32) {
        self.events.changed_namespaces.insert(nsid);
        if self.events.enabled & NAMESPACE_NOTICES != 0 {
            self.raise_event(NOTICE | u32::from(LOG_CHANGED_NAMESPACES) << 16);
        }
    }

    /// A controller that has been shut down still reports events, as QEMU's does.
    fn deliver_event(&mut self) {
        let can_post = self.ready && self.faults.removed_value.is_none() && !self.stats.isolated;
        if let Some(cid) =
            self.events.request.take_if(|_| can_post && !self.events.queued.is_empty())
        {
            let dword = self.events.queued.remove(0);
            self.post(0, cid, Status::SUCCESS, dword.into());
        }
    }
}
