//! The protocols that the server speaks. This is the only module that names them.
//!
//! To add one, implement [`Frontend`] in a new folder here, and create it in [`bind`]. A protocol
//! that wants a thread for each socket can build on [`acceptor`].

mod acceptor;
mod connection;
mod nbd;
mod vhost_user;

use std::time::Duration;

use nbd::NbdFrontend;
use vhost_user::VhostUserFrontend;

use super::frontend::Frontend;
use super::{Addresses, Config};
use crate::Result;

/// How long a client has to complete the NBD handshake, or to send one vhost-user message.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Creates the front ends that `config` asks for, and binds their addresses.
pub(super) fn bind(config: &Config) -> Result<(Vec<Box<dyn Frontend>>, Addresses)> {
    // The order matters. A bad certificate or TCP address must fail before anything is created in
    // the file system, and the Unix socket may be inside the vhost-user directory.
    let nbd = NbdFrontend::new(config, vhost_user::serve_attached)?;
    let tcp = nbd.listen_tcp(config)?;
    let vhost_user = config.vhost_user.as_deref().map(VhostUserFrontend::new).transpose()?;
    let unix = nbd.listen_unix(config)?;

    let mut frontends: Vec<Box<dyn Frontend>> = vec![Box::new(nbd)];
    if let Some(vhost_user) = vhost_user {
        frontends.push(Box::new(vhost_user));
    }
    Ok((frontends, Addresses { unix, tcp }))
}
