//! The benchmark suites, with one module for each I/O path.

mod crypt;
mod file;
mod instructions;
mod nbd;
mod nvme;
mod rados;
mod rbd;
mod scaling;
mod server;
mod vhost_user;
mod volume;

pub use instructions::check_instructions;

use crate::Result;
use crate::session::Session;

type Suite = fn(&mut Session) -> Result<()>;

/// Every suite, by name.
pub const SUITES: &[(&str, Suite)] = &[
    ("instructions", instructions::run),
    ("nvme", nvme::run),
    ("file", file::run),
    ("vhost-user", vhost_user::run),
    ("scaling", scaling::run),
    ("crypt", crypt::run),
    ("nbd", nbd::run),
    ("volume", volume::run),
    ("server", server::run),
    ("rados", rados::run),
    ("rbd", rbd::run),
];
