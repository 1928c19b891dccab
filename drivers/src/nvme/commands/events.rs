//! Asynchronous events (Base 5.2): which to enable, and what their completions mean.

use crate::nvme::spec::{ALL_NAMESPACES, Command, IdentifyController, admin};

/// The log page Changed Namespace List. Reading it unmasks further notices.
const LOG_CHANGED_NAMESPACES: u32 = 0x04;
const FEATURE_EVENT_CONFIGURATION: u32 = 0x0b;
/// The five critical warnings that every controller has, in the event configuration.
const ALL_HEALTH_WARNINGS: u32 = 0x1f;
/// Namespace Attribute Notices, in OAES and in the event configuration.
const NAMESPACE_NOTICES: u32 = 1 << 8;

/// A change in a controller's namespaces or health.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A namespace has become active, and can be opened.
    NamespaceAttached {
        /// The namespace id.
        id: u32,
        /// Its size in bytes.
        capacity: u64,
    },
    /// The size of an active namespace has changed.
    NamespaceResized {
        /// The namespace id.
        id: u32,
        /// Its new size in bytes.
        capacity: u64,
    },
    /// A namespace has been detached or deleted. Requests to it fail with `Gone`.
    NamespaceDetached {
        /// The namespace id.
        id: u32,
    },
    /// The controller warns about its health. A warning that persists may be reported again.
    HealthWarning {
        /// The bits of [`HealthLog::critical_warning`](crate::nvme::spec::HealthLog).
        critical_warning: u8,
    },
}

/// What the completion of an Asynchronous Event Request reports.
pub(in crate::nvme) enum AsyncEvent {
    NamespaceChanged,
    /// A health event, with the bit of the critical warning that it stands for.
    Health(u8),
    /// An event that the driver does not act on. Its log page is not read, so the controller
    /// reports no more of its type.
    Other,
}

impl AsyncEvent {
    /// Decodes dword 0: the event's type in bits 0 to 2, and its information in the second byte.
    pub(in crate::nvme) fn decode(result: u64) -> Self {
        const HEALTH: u8 = 1;
        const NOTICE: u8 = 2;
        match (result as u8 & 7, (result >> 8) as u8) {
            (NOTICE, 0) => Self::NamespaceChanged,
            // Reliability, temperature and spare capacity are numbered in the opposite order to
            // their bits in the log page.
            (HEALTH, information @ 0..=2) => Self::Health(0b100 >> information),
            (HEALTH, _) => Self::Health(0),
            _ => Self::Other,
        }
    }
}

/// The events that the driver enables on this controller.
pub(in crate::nvme) fn wanted_events(controller: &IdentifyController) -> u32 {
    ALL_HEALTH_WARNINGS | controller.oaes.get() & NAMESPACE_NOTICES
}

/// Set Features, for the Asynchronous Event Configuration.
pub(in crate::nvme) fn enable_events(events: u32) -> Command {
    Command::new(admin::SET_FEATURES, 0).with_dwords(FEATURE_EVENT_CONFIGURATION, events)
}

/// Get Log Page, for the 4 KiB of the Changed Namespace List.
pub(in crate::nvme) fn read_changed_namespaces() -> Command {
    let dwords_z = 1023;
    Command::new(admin::GET_LOG_PAGE, ALL_NAMESPACES)
        .with_dwords(dwords_z << 16 | LOG_CHANGED_NAMESPACES, 0)
}
