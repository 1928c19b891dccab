//! What the vhost-user and vhost-vdpa transports share: the kick and call eventfds, and the table
//! of memory regions that the device can access.

pub(super) mod events;
pub(super) mod memory;
