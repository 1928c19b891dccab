//! Namespaces whose blocks have metadata, which may hold protection information (NVM 5.2).
//!
//! `format.rs` describes such blocks. `transfer.rs` hides their metadata from ordinary reads and
//! writes. `protection.rs` computes and checks protection information for programs that handle the
//! metadata themselves.

mod format;
mod protection;
mod transfer;

pub use format::{BlockFormat, Guard, Protection, ProtectionType};
pub(super) use format::{extended_formats, guard_of};
pub use protection::Checks;
