//! What the channels of one [`QueueSet`](crate::QueueSet) can share.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use super::Waker;

/// The place of a new channel in a set of queues.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "io-uring"), allow(dead_code, reason = "only io_uring is shared"))]
pub struct SetMember<'a> {
    /// The number by which the engine tells the set to poll this member. The channels beneath a
    /// layer all have the layer's token.
    pub(crate) token: usize,
    /// The set's engine, which the first channel that needs it makes.
    pub(crate) engine: &'a OnceLock<Arc<dyn SharedEngine>>,
}

/// Carries the commands of many channels, which then need no descriptors or system calls of their
/// own. Their polls only pass commands to the engine, and take results from it.
pub(crate) trait SharedEngine: Any + Send + Sync {
    /// Sends the commands, and adds the tokens of the members that have new results to `ready`.
    fn poll(&self, ready: &mut Vec<usize>);

    /// Whether another poll would make progress at once.
    fn is_runnable(&self) -> bool;

    /// The descriptors that become ready when a poll would make progress. They never change.
    fn wakers(&self) -> Vec<Waker>;
}
