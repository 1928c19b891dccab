//! The fuzz targets. `tests/fuzz/run` runs them under coverage-guided libFuzzer, and the `fuzz`
//! suite runs them on seeded random inputs.
//!
//! Random bytes would seldom get past a magic number or a checksum. So an input describes a valid
//! exchange with a model of the peer, and a few places where a [`Mutator`] corrupts the model's
//! messages.

mod input;
mod mutator;
mod nbd_client;
mod nbd_server;
mod nvme;
mod nvme_typed;
mod pool;
mod traffic;
mod uri;
mod virtio;

use input::Input;
pub use mutator::{MessageKind, Mutator};

/// A fuzz target, which panics when it finds a bug. It returns how many operations, such as
/// requests, got past parsing and succeeded.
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
    found
        .unwrap_or_else(|| {
            panic!("unknown fuzz target {name:?}; the targets are {:?}", TARGETS.map(|it| it.0))
        })
        .1
}
