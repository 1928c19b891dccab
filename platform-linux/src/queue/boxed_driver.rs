//! Gives the channels of all backends one driver type, so that `Queue` need not be generic.

#![allow(unsafe_code, reason = "implements the unsafe trait Driver")]

use crate::Limits;
use crate::backend::{Channel, forward_driver};
use crate::driver::Driver;
use crate::uri::Claim;

/// A channel behind a trait object. The indirect call is made once per batch, not per request.
pub struct BoxedDriver {
    /// The backend's queue.
    pub channel: Box<dyn Channel>,
    /// Whether the device was opened read-only.
    pub read_only: bool,
    /// Keeps the device's claim, because a queue may outlive its `Device`.
    pub(crate) _claim: Option<Claim>,
}

// SAFETY: every job goes to the channel, which upholds the contract of `Driver` itself.
#[deny(clippy::missing_trait_methods, reason = "catches a method that `forward_driver` lacks")]
unsafe impl Driver for BoxedDriver {
    forward_driver!(channel, except limits);

    fn limits(&self) -> Limits {
        let mut limits = self.channel.limits();
        limits.read_only |= self.read_only;
        limits
    }
}
