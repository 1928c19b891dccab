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
    /// A process outside the server's PID namespace, by its user id and the inode of its pidfd.
    OtherNamespace { uid: u32, inode: u64 },
}

/// The client behind a connection.
#[derive(Clone, Copy, Debug)]
pub(super) struct ClientIdentity {
    /// A random number that the client has chosen. It is not authenticated, because the
    /// single-writer rule guards only against mistakes.
    pub(super) client_id: Option<u64>,
    /// `None` if the front end cannot tell, or `client_id` is more precise than what it knows.
    pub(super) origin: Option<Origin>,
    /// The address of a TCP client. It only names the client in messages.
    pub(super) address: Option<IpAddr>,
}

impl ClientIdentity {
    /// Two connections belong to one client if they agree in either field.
    pub(super) fn is_same_client(self, other: Self) -> bool {
        (self.client_id.is_some() && self.client_id == other.client_id)
            || (self.origin.is_some() && self.origin == other.origin)
    }

    /// Whether a second connection of this client would be taken for another client.
    pub(super) fn is_anonymous(self) -> bool {
        !self.is_same_client(self)
    }
}

impl fmt::Display for ClientIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.origin.or(self.address.map(Origin::Host)) {
            Some(Origin::Process(pid)) => write!(f, "process {pid}"),
            Some(Origin::Host(address)) => write!(f, "a client at {address}"),
            Some(Origin::OtherNamespace { uid, .. }) => {
                write!(f, "a process of user {uid} outside the server's PID namespace")
            }
            None => f.write_str("another client"),
        }
    }
}
