//! The part of the driver that is independent of the transport.
//!
//! Admin commands (Identify, features and log pages) run over any [`AdminQueue`]. I/O commands are
//! encoded and decoded by a [`Namespace`]. A transport supplies the rest: it assigns command ids,
//! describes the data to the controller, delivers commands and collects completions.

mod admin;
mod codec;
mod events;
mod features;
mod format;
mod format_lock;
mod identify;
mod logs;
mod management;
mod metadata;
mod namespace;
mod passthrough;
mod reader;
mod refresh;
mod scratch;
mod status;
mod typed;
mod zones;

pub use admin::AdminQueue;
pub use codec::{CommandData, SHORT_REPORT_BYTES};
pub use events::Event;
pub(super) use events::{AsyncEvent, enable_events, read_changed_namespaces, wanted_events};
pub use features::set_number_of_queues;
pub(super) use features::{granted_queues, request_queues};
pub use format::{FormatOptions, SecureErase, format};
pub use format_lock::{FormatLease, FormatLock};
pub use identify::{active_namespaces, identify_controller};
pub(super) use identify::{namespace_ids, next_active_id};
pub use logs::health_log;
pub use management::{Feature, FeatureSelect, LogPage, get_feature, log_page, set_feature};
pub use metadata::{BlockFormat, Checks, Guard, Protection, ProtectionType};
pub use namespace::Namespace;
pub(super) use namespace::size_limit_bytes;
pub use passthrough::passthrough;
pub(super) use reader::PageReader;
pub(super) use refresh::reported_capacity;
pub use scratch::{JobScratch, LIST_BYTES};
pub(super) use status::{Repeatable, RetryPolicy};
pub use typed::{CommandLimits, request};
