//! The part of the driver that is independent of the transport.
//!
//! Admin commands (Identify, features and log pages) run over any [`AdminQueue`]. I/O commands are
//! encoded and decoded by a [`Namespace`]. A transport supplies the rest: it assigns command ids,
//! describes the data to the controller, delivers commands and collects completions.

mod admin;
mod codec;
mod features;
mod identify;
mod logs;
mod namespace;
mod passthrough;
mod status;
mod zones;

pub use admin::AdminQueue;
pub(super) use admin::optional;
pub use codec::{CommandData, SHORT_REPORT_BYTES};
pub use features::set_number_of_queues;
pub use identify::{active_namespaces, identify_controller};
pub use logs::health_log;
pub use namespace::Namespace;
pub(super) use namespace::size_limit_bytes;
pub use passthrough::passthrough;
