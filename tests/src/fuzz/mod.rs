//! The fuzz targets. `tests/fuzz/run` steers them by coverage, and the `fuzz` suite gives them noise.
//!
//! Raw bytes would seldom get past a magic number or a checksum. So an input describes a proper
//! conversation with a model, and a few places where a [`Liar`] changes what the model says.

mod input;
mod liar;
mod nbd_client;
mod nbd_server;
mod nvme;
mod pool;
mod traffic;
mod uri;
mod virtio;

use input::Input;
pub use liar::{Liar, Topic};

/// Panics at a finding. Returns how many steps succeeded behind the parser, such as requests.
pub type Target = fn(&[u8]) -> usize;

/// Every target, by name.
pub const TARGETS: [(&str, Target); 6] = [
    ("nbd-client", nbd_client::run),
    ("nbd-server", nbd_server::run),
    ("nvme", nvme::run),
    ("pool", pool::run),
    ("uri", uri::run),
    ("virtio", virtio::run),
];

/// The target with this name. Panics if there is none.
pub fn target(name: &str) -> Target {
    let found = TARGETS.into_iter().find(|target| target.0 == name);
    found.unwrap_or_else(|| panic!("{name:?} is none of {:?}", TARGETS.map(|it| it.0))).1
}
