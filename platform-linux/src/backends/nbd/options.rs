//! Where a server is, and how to talk to it.

use std::fmt;
use std::net::ToSocketAddrs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::net::SocketAddrUnix;

use super::Preferences;
use crate::sys::net::socket::Address;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Context, Error, ErrorKind, Result, Uri};

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Endpoint {
    /// A TCP port.
    Tcp {
        /// A name or an address; no brackets.
        host: String,
        /// The port.
        port: u16,
    },
    /// A Unix socket. A path that starts with NUL is in the abstract namespace.
    Unix(PathBuf),
}

impl Endpoint {
    /// The addresses to try, in order. The system's resolver blocks, within its own time-outs.
    pub(super) fn resolve(&self) -> Result<Vec<Address>> {
        match self {
            Self::Tcp { host, port } => {
                let found = (host.as_str(), *port).to_socket_addrs();
                let unknown =
                    |error| Error::new(ErrorKind::NotFound, format_args!("{host}: {error}"));
                Ok(found.map_err(unknown)?.map(Address::Tcp).collect())
            }
            Self::Unix(path) => {
                let address = match path.as_os_str().as_bytes() {
                    [0, name @ ..] => SocketAddrUnix::new_abstract_name(name),
                    _ => SocketAddrUnix::new(path),
                };
                Ok(vec![Address::Unix(address.context("the socket's path")?)])
            }
        }
    }

    pub(super) fn host(&self) -> Option<&str> {
        match self {
            Self::Tcp { host, .. } => Some(host),
            Self::Unix(_) => None,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.to_string_lossy().escape_debug().fmt(f),
        }
    }
}

/// The settings of a [`Handle`](super::Handle). A URI replaces those that it mentions.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The export's name; empty for the server's default.
    pub export: String,
    /// The metadata contexts to ask for: at most 8.
    pub contexts: Vec<String>,
    /// What to ask the server for, TLS included.
    pub preferences: Preferences,
    /// The directory with `ca-cert.pem`, and perhaps `ca-crl.pem`, `client-cert.pem` and
    /// `client-key.pem`. By default `~/.pki/libnbd`, `/etc/pki/libnbd` or the system's authorities.
    pub tls_certificates: Option<PathBuf>,
    /// The name that the server's certificate must have, if not the host's.
    pub tls_hostname: Option<String>,
    /// Whether to check the server's certificate. On by default.
    pub tls_verify_peer: bool,
    /// Whether a URI may set `tls-certificates`. On by default; turn it off for URIs of strangers.
    pub uri_may_name_files: bool,
    /// Whether connecting stops at [`State::Negotiating`](super::State::Negotiating).
    pub negotiate: bool,
    /// How long connecting, or an option, may take. 30 s by default.
    pub connect_timeout: Duration,
    /// How long a command may take, and as long again for each whole GiB that it changes or caches.
    /// 30 s by default.
    pub timeout: Duration,
}

impl Options {
    /// Takes the settings that `uri` mentions and returns where it leads, without going there.
    #[doc(hidden)]
    pub fn apply(&mut self, uri: &Uri) -> Result<Endpoint> {
        super::uri::apply(uri, self)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            export: String::new(),
            contexts: Vec::new(),
            preferences: Preferences::default(),
            tls_certificates: None,
            tls_hostname: None,
            tls_verify_peer: true,
            uri_may_name_files: true,
            negotiate: false,
            connect_timeout: DEFAULT_TIMEOUT,
            timeout: DEFAULT_TIMEOUT,
        }
    }
}
