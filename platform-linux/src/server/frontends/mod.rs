//! The protocols that the server speaks.

pub(super) mod nbd;
pub(super) mod vhost_user;
