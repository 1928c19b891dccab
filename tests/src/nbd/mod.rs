//! NBD servers for tests: real ones, and a scripted one for what those never do.

mod certificates;
pub mod script;
mod server;

pub use certificates::Certificates;
pub use server::{Listen, Server};
