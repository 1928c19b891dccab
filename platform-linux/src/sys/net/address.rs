//! Socket addresses and name lookup.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::net::{AddressFamily, SocketAddrAny, SocketAddrUnix};

use crate::{Context, Error, ErrorKind, Result};

/// An address to connect to or to listen on.
#[derive(Clone, Debug)]
pub(crate) enum Address {
    Tcp(SocketAddr),
    Unix(SocketAddrUnix),
}

impl Address {
    /// The addresses of `host`, in the order in which to try them. This blocks like [`lookup`].
    ///
    /// # Errors
    /// `NotFound` if the name cannot be resolved.
    pub(crate) fn resolve(host: &str, port: u16) -> Result<Vec<Self>> {
        let unknown = |error| Error::new(ErrorKind::NotFound, format_args!("{host}: {error}"));
        Ok(lookup((host, port)).map_err(unknown)?.into_iter().map(Self::Tcp).collect())
    }

    /// The address of a Unix socket. A path that starts with NUL is in the abstract namespace.
    pub(crate) fn unix(path: &Path) -> Result<Self> {
        let address = match path.as_os_str().as_bytes() {
            [0, name @ ..] => SocketAddrUnix::new_abstract_name(name),
            _ => SocketAddrUnix::new(path),
        };
        address.map(Self::Unix).context("the socket's path")
    }

    pub(super) fn family(&self) -> AddressFamily {
        self.to_sockaddr().address_family()
    }

    pub(super) fn to_sockaddr(&self) -> SocketAddrAny {
        match self {
            Self::Tcp(address) => (*address).into(),
            Self::Unix(address) => address.clone().into(),
        }
    }
}

/// Looks up `HOST:PORT`, or a pair of a host and a port. For a host name, the system's resolver
/// blocks, bounded only by its own time-outs. A polled client therefore resolves once, when it is
/// opened, and reconnects to the same addresses.
pub(crate) fn lookup(name: impl ToSocketAddrs) -> io::Result<Vec<SocketAddr>> {
    Ok(name.to_socket_addrs()?.collect())
}
