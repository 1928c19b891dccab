//! Follows a namespace's size for `Device::limits`, which must know it even if no queue is polled.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::Namespace;
use blkring_drivers::nvme::spec::IDENTIFY_BYTES;

use super::PendingAdmin;
use super::backend::SharedController;
use crate::sys::deadline::Deadline;

/// How long the first call after a change waits for the new size. The caller may be a thread that
/// also polls other devices, so a sick controller must not hold it for an admin time-out.
const MAX_WAIT: Duration = Duration::from_millis(100);

pub(super) struct SizeTracker {
    namespace: Namespace,
    /// The controller's count of namespace changes when the last Identify command was submitted.
    changes: u32,
    identify: Option<PendingAdmin>,
}

impl SizeTracker {
    /// `changes` must have been read before `namespace` was identified.
    pub(super) fn new(namespace: Namespace, changes: u32) -> Self {
        Self { namespace, changes, identify: None }
    }

    /// The namespace with its latest known size. One that is gone keeps its last size.
    pub(super) fn current(&mut self, shared: &Arc<SharedController>) -> Namespace {
        let controller = &shared.controller;
        self.poll();
        let changes = controller.namespace_changes();
        if changes != self.changes && self.identify.is_none() && controller.poll_reset().is_ready()
        {
            let (command, data) = (self.namespace.refresh_command(), [0; IDENTIFY_BYTES]);
            #[allow(unsafe_code, reason = "submits a raw admin command")]
            // SAFETY: Identify writes only its 4 KiB of data, and changes nothing.
            let identify =
                unsafe { PendingAdmin::submit(shared, command, &data, shared.admin_timeout()) };
            // If it cannot be submitted, the next call tries again.
            if let Ok(identify) = identify {
                (self.identify, self.changes) = (Some(identify), changes);
            }
            let deadline = Deadline::after(MAX_WAIT);
            while self.identify.is_some() && !deadline.has_expired() {
                controller.hal().pause();
                self.poll();
            }
        }
        self.namespace
    }

    fn poll(&mut self) {
        let Some(identify) = &mut self.identify else { return };
        let Poll::Ready(outcome) = identify.inner.poll() else { return };
        // Requests report a namespace that is gone. A reset that has interrupted the command also
        // counts as a change, so the command is sent again.
        _ = self.namespace.refresh(outcome.map(|_| identify.data()));
        self.identify = None;
    }
}
