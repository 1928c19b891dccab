//! Decides which connections belong to the same client.

use std::fmt;
use std::net::IpAddr;

/// Where a connection comes from, as precisely as its front end can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// A local process, by its process id.
    Process(i32),
    /// Another machine, or a local process that the server may not inspect.
    Host(IpAddr),
    /// A process outside the server's PID namespace, by its user id.
    User(u32),
}

/// The client behind a connection.
#[derive(Clone, Copy, Debug)]
pub(super) struct ClientIdentity {
    /// A random number that the client has chosen. It is not authenticated, because the
    /// single-writer rule guards only against mistakes.
    pub(super) client_id: Option<u64>,
    /// `None` if `client_id` is more precise than anything that the front end knows.
    pub(super) origin: Option<Origin>,
}

impl ClientIdentity {
    /// Two connections belong to one client if they agree in either field.
    pub(super) fn is_same_client(self, other: Self) -> bool {
        (self.client_id.is_some() && self.client_id == other.client_id)
            || (self.origin.is_some() && self.origin == other.origin)
    }
}

impl fmt::Display for ClientIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.origin {
            Some(Origin::Process(pid)) => write!(f, "process {pid}"),
            Some(Origin::Host(address)) => write!(f, "a client at {address}"),
            Some(Origin::User(uid)) => write!(f, "a process of user {uid}"),
            None => f.write_str("another client"),
        }
    }
}
