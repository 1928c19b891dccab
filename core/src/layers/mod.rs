//! What is written once, above all drivers. Everything here is a pure function of the limits.
//!
//! A request first meets the [`Gate`]. If it passes, it goes to the driver as it is. Any other is
//! [validated](validate), and then cut into [pieces](split) that the device can take.

mod gate;
pub(crate) mod split;
pub(crate) mod validate;

pub(crate) use gate::Gate;
