//! Typed I/O commands. `request.rs` makes their requests, `limits.rs` finds out which of them a
//! namespace has, and `encode.rs` checks a request and builds its command.

mod encode;
mod limits;
pub mod request;

pub use limits::CommandLimits;
pub(super) use limits::TypedCommands;
