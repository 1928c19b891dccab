//! What every host-managed zoned device must do.
//!
//! The checks that write need four sequential zones that hold 16 writes each. Read-only, offline
//! and conventional zones are checked where the device has them.

pub(super) mod cancellation;
pub(super) mod refusals;
pub(super) mod reports;
pub(super) mod tester;
pub(super) mod transitions;
pub(super) mod writes;
