//! The checks and the splitting that all drivers share. Everything here is a pure function of the
//! device's limits.
//!
//! A request that passes the [`FastPathCheck`] goes to the driver unchanged. Any other takes the
//! slow path: it is [validated](validate), and then [split] into commands that the device accepts.

mod fast_path;
pub(crate) mod split;
pub(crate) mod validate;

pub(crate) use fast_path::FastPathCheck;
