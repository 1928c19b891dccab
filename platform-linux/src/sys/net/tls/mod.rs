//! TLS with rustls. Certificates come from a directory with the file names that QEMU uses.

mod certificates;
mod client;
mod failure;
mod key;
mod pem;
#[cfg(feature = "server")]
pub(crate) mod server;
mod session;
mod verifier;

pub(crate) use certificates::has_authorities;
pub(crate) use client::Client;
pub(crate) use session::Session;
