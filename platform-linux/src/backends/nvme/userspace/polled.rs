//! Polled admin commands and events: the driver's types, made to keep their controller open.

#![allow(unsafe_code, reason = "each type borrows its controller from an `Arc` that it holds")]

use std::fmt;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use blkring_drivers::nvme::spec::Command;
use blkring_drivers::nvme::{self, Event};

use super::backend::SharedController;
use super::transport::TransportBus;
use crate::memory::Host;
use crate::{Context, Result};

/// An admin command from [`Controller::submit_admin`](super::Controller::submit_admin). Dropping it
/// while the controller is working on the command blocks until that has ended.
#[must_use = "the command advances only while it is polled"]
pub struct PendingAdmin {
    /// Borrows from `_shared`, and so comes first, to be dropped first.
    pub(super) inner: nvme::PendingAdmin<'static, TransportBus, Host>,
    opcode: u8,
    _shared: Arc<SharedController>,
}

impl PendingAdmin {
    /// # Safety
    /// That of the driver's `Controller::admin`.
    pub(super) unsafe fn submit(
        shared: &Arc<SharedController>,
        command: Command,
        data: &[u8],
        timeout: Duration,
    ) -> Result<Self> {
        // SAFETY: the result keeps `shared` alive for longer than `inner`, which does not escape.
        // The caller vouches for the command.
        let inner = unsafe { shared.borrow_controller().submit_admin(command, data, timeout) };
        let inner = inner.map_err(|error| shared.controller.hal().explain(error))?;
        Ok(Self { inner, opcode: command.opcode, _shared: shared.clone() })
    }

    /// Advances the command, and any reset that it waits for. It never blocks. Once the command has
    /// ended, every call returns dwords 0 and 1 of its completion.
    ///
    /// # Errors
    /// Those of [`Controller::admin`](super::Controller::admin), and `Busy` if the command could not
    /// be sent when it was submitted and four others are outstanding now.
    pub fn poll(&mut self) -> Poll<Result<u64>> {
        let opcode = self.opcode;
        let outcome = self.inner.poll();
        outcome.map(|outcome| outcome.context(format_args!("admin command {opcode:#04x} failed")))
    }

    /// The command's data. It is empty until [`poll`](Self::poll) has returned success.
    pub fn data(&self) -> &[u8] {
        self.inner.data()
    }
}

impl fmt::Debug for PendingAdmin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

/// Reports the changes in a controller's namespaces and health.
/// [`Controller::events`](super::Controller::events) creates it.
///
/// Dropping it while it has an admin command in flight blocks until that has ended.
pub struct EventMonitor {
    /// Borrows from `_shared`, and so comes first, to be dropped first.
    inner: nvme::EventMonitor<'static, TransportBus, Host>,
    _shared: Arc<SharedController>,
}

impl EventMonitor {
    pub(super) fn new(shared: &Arc<SharedController>) -> Result<Self> {
        // SAFETY: the result keeps `shared` alive for longer than `inner`, which does not escape.
        let controller = unsafe { shared.borrow_controller() };
        let inner = controller.events().map_err(|error| controller.hal().explain(error))?;
        Ok(Self { inner, _shared: shared.clone() })
    }

    /// Returns the next event, if one is ready. It never blocks. Finding out what has changed takes
    /// a few admin commands, and so a few polls. While nothing happens, a poll makes no system call
    /// and takes no lock.
    ///
    /// # Errors
    /// If an admin command times out, after which polling may go on, or the controller has failed.
    pub fn poll(&mut self) -> Result<Option<Event>> {
        self.inner.poll().context("cannot read the controller's events")
    }
}

impl fmt::Debug for EventMonitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
