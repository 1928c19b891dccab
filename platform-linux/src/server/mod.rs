//! Shares a pool, or one device, with other programs over NBD and vhost-user. `docs/server.md` is
//! the manual.
//!
//! ```
//! use blkring::server::{Config, Server};
//! use blkring::volume::{self, Access, FormatOptions};
//!
//! let disk = blkring::open("mem:?size=64M")?;
//! volume::format_device(&disk, FormatOptions::default())?;
//! let mut config = Config::default();
//! config.listen = Some("127.0.0.1:0".into());
//! let server = Server::pool(volume::open_device(disk)?, &config)?;
//!
//! // In any program:
//! let pool = volume::open(format!("server://{}", server.address().unwrap()))?;
//! pool.create("db", 1 << 30)?;
//! pool.open("db", None, Access::ReadWrite)?.write_at(0, b"hello")?;
//!
//! server.stop()?;
//! # Ok::<(), blkring::Error>(())
//! ```

mod buffers;
mod clients;
mod engine;
mod exports;
mod frontends;
mod listeners;
mod management;
mod peer;

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use buffers::Budget;
use clients::Clients;
use exports::{Exports, Source};
use listeners::Listeners;

use crate::pool::Pool;
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::net::tls::server::Acceptor;
use crate::sys::signals::with_signals_blocked;
pub use crate::wire::management::{DEFAULT_PORT, default_socket};
use crate::{Context, Device, Error, ErrorKind, Result};

/// How long a client has for its handshake, or for one vhost-user message.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long stopping waits for the device to end the requests in flight.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// Where a server listens, and whom it lets in. With neither `socket` nor `listen`, it listens on
/// the [`default_socket`]. Only the owner may use a Unix socket that the server makes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Config {
    /// A Unix socket for NBD and management.
    pub socket: Option<PathBuf>,
    /// `HOST[:PORT]`, for NBD and management over TCP. With port 0 the kernel picks one.
    pub listen: Option<String>,
    /// A directory in which each volume has a vhost-user socket, `NAME.sock`.
    pub vhost_user: Option<PathBuf>,
    /// A directory with `ca-cert.pem`, `server-cert.pem`, `server-key.pem` and perhaps
    /// `ca-crl.pem`. TCP clients must then use TLS, with a certificate from that authority.
    pub tls_certificates: Option<PathBuf>,
    /// Whether `listen` may reach beyond loopback without TLS.
    pub insecure: bool,
    /// The volumes that several clients may write at once. An empty name stands for all.
    pub shared: Vec<String>,
}

/// What all threads of a server use.
struct Shared {
    exports: Exports,
    clients: Clients,
    listeners: Listeners,
    tls: Option<Acceptor>,
    budget: Budget,
    /// How many connections wait for one of the device's queues.
    queue_waiters: AtomicUsize,
    is_stopping: AtomicBool,
    /// Readable once the server is stopping.
    stop_event: OwnedFd,
}

impl Shared {
    fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }
}

/// A running server, with a thread for each connection. Those take none of the program's signals.
/// Dropping it [stops](Self::stop) it.
pub struct Server {
    shared: Arc<Shared>,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    /// Serves every volume and snapshot of `pool`, and its management.
    ///
    /// # Errors
    /// If an address is in use or cannot be had, the certificates are unusable, or `config` would
    /// open the pool to the network without TLS and does not say `insecure`.
    pub fn pool(pool: Arc<dyn Pool>, config: &Config) -> Result<Self> {
        Self::start(Source::Pool(pool), config)
    }

    /// Serves one device, under any export name. Its vhost-user socket is `disk.sock`.
    ///
    /// # Errors
    /// As [`pool`](Self::pool), and if the device is zoned.
    pub fn device(device: Device, config: &Config) -> Result<Self> {
        if device.limits().zones.is_some() {
            return Err(Error::new(ErrorKind::Unsupported, "a zoned device cannot be served"));
        }
        Self::start(Source::Device(device), config)
    }

    fn start(source: Source, config: &Config) -> Result<Self> {
        let shared = Arc::new(Shared {
            tls: config.tls_certificates.as_deref().map(Acceptor::new).transpose()?,
            exports: Exports::new(source, config.shared.clone()),
            clients: Clients::default(),
            listeners: Listeners::new(config)?,
            budget: Budget::default(),
            queue_waiters: AtomicUsize::new(0),
            is_stopping: AtomicBool::new(false),
            stop_event: event_fd()?,
        });
        shared.listeners.follow(&shared.exports)?;
        let theirs = shared.clone();
        let builder = thread::Builder::new().name("blkring-accept".into());
        let acceptor = with_signals_blocked(|| builder.spawn(move || listeners::run(&theirs)));
        Ok(Self { shared, acceptor: Some(acceptor.context("cannot start a thread")?) })
    }

    /// The Unix socket for NBD and management, if there is one.
    pub fn socket(&self) -> Option<&Path> {
        self.shared.listeners.socket.as_deref()
    }

    /// The TCP address, if there is one.
    pub fn address(&self) -> Option<SocketAddr> {
        self.shared.listeners.address
    }

    /// Removes the sockets, answers the requests in flight, hangs up on every client and flushes.
    ///
    /// # Errors
    /// If the flush fails, or requests are still in flight after 60 s.
    pub fn stop(mut self) -> Result<()> {
        self.finish()
    }

    fn finish(&mut self) -> Result<()> {
        let Some(acceptor) = self.acceptor.take() else { return Ok(()) };
        self.shared.is_stopping.store(true, Ordering::Relaxed);
        signal(&self.shared.stop_event);
        let has_drained = self.shared.clients.wait_until_empty(STOP_TIMEOUT);
        let has_panicked = has_drained && acceptor.join().is_err();
        self.shared.exports.flush()?;
        match (has_drained, has_panicked) {
            (false, _) => Err(Error::new(ErrorKind::TimedOut, "requests are still in flight")),
            (_, true) => Err(Error::new(ErrorKind::Aborted, "a thread of the server panicked")),
            _ => Ok(()),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.finish() {
            log::error!("cannot stop the server: {error}");
        }
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Server({:?}, {:?})", self.socket(), self.address())
    }
}
