//! The part of the driver that is independent of the transport.
//!
//! Admin commands (Identify, features and log pages) run over any [`AdminQueue`]. I/O commands are
//! encoded and decoded by a [`Namespace`]. A transport supplies the rest: it assigns command ids,
//! describes the data to the controller, delivers commands and collects completions.

mod admin;
mod codec;
mod events;
mod features;
mod identify;
mod logs;
mod namespace;
mod passthrough;
mod refresh;
mod status;
mod zones;

pub use admin::AdminQueue;
pub use codec::{CommandData, SHORT_REPORT_BYTES};
pub use events::Event;
pub(super) use events::{AsyncEvent, enable_events, read_changed_namespaces, wanted_events};
pub use features::set_number_of_queues;
pub(super) use features::{granted_queues, request_queues};
pub use identify::{active_namespaces, identify_controller};
pub use logs::health_log;
pub use namespace::Namespace;
pub(super) use namespace::size_limit_bytes;
pub use passthrough::passthrough;
pub(super) use refresh::reported_capacity;
pub(super) use status::{Repeatable, RetryPolicy};
