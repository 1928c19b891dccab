//! The userspace PCIe driver as a backend, shared by `nvme-pci:` and `nvme-vfio-user:`.

mod admin;
mod backend;
mod channel;
mod controller;
mod polled;
mod size;
mod transport;

pub(super) use admin::parts_of;
pub(super) use backend::ControllerCache;
pub(crate) use backend::KEYS;
pub use backend::open;
pub use controller::Controller;
pub use polled::{EventMonitor, PendingAdmin};
pub use transport::Transport;
