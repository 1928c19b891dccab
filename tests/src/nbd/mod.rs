//! NBD servers for tests: real ones, and a scripted one for behaviour that they never show.

mod certificates;
pub mod script;
mod server;

pub use certificates::Certificates;
pub use server::{Listen, Server};
