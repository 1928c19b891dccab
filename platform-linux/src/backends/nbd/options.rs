//! The address of an NBD server, and the settings for connecting to it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::Preferences;
use crate::sys::net::address::Address;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Result, Uri};

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Endpoint {
    /// A TCP port.
    Tcp {
        /// A host name or an IP address, without brackets.
        host: String,
        /// The port.
        port: u16,
    },
    /// A Unix socket. A path that starts with NUL is in the abstract namespace.
    Unix(PathBuf),
}

impl Endpoint {
    /// The addresses to try, in order. Resolving a host name blocks.
    pub(super) fn resolve(&self) -> Result<Vec<Address>> {
        match self {
            Self::Tcp { host, port } => Address::resolve(host, *port),
            Self::Unix(path) => Ok(vec![Address::unix(path)?]),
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

/// The settings of a [`Handle`](super::Handle). A URI overrides those that it specifies.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The export's name; empty for the server's default.
    pub export: String,
    /// The metadata contexts to request: at most 8.
    pub contexts: Vec<String>,
    /// The protocol features to negotiate, including TLS.
    pub preferences: Preferences,
    /// The directory with `ca-cert.pem`, and optionally `ca-crl.pem`, `client-cert.pem` and
    /// `client-key.pem`. The default is `~/.pki/libnbd`, then `/etc/pki/libnbd`, then the system's
    /// certificate authorities.
    pub tls_certificates: Option<PathBuf>,
    /// The name that the server's certificate must have, if it differs from the host name.
    pub tls_hostname: Option<String>,
    /// Whether to check the server's certificate. On by default.
    pub tls_verify_peer: bool,
    /// Whether a URI may set `tls-certificates`. On by default; turn it off for untrusted URIs.
    pub uri_may_name_files: bool,
    /// Whether connecting stops at [`State::Negotiating`](super::State::Negotiating). libnbd calls
    /// this option mode.
    pub negotiate: bool,
    /// How long connecting, or an option, may take. 30 s by default.
    pub connect_timeout: Duration,
    /// How long a command may take: 30 s by default. A zero, trim or cache gets as long again for
    /// each whole GiB.
    pub timeout: Duration,
}

impl Options {
    /// Applies the settings that `uri` specifies and returns its endpoint, without connecting.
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
