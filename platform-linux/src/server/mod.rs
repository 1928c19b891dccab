//! Serves a pool, or a single device, to other programs over NBD and vhost-user-blk.
//! `docs/server.md` is the manual.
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

// The core, which knows no protocol.
mod buffers;
mod clients;
mod exports;
mod flushes;
mod identity;
mod management;
mod padding;
mod worker;

// The interface that a protocol implements, and its implementations.
mod frontend;
mod frontends;

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use buffers::Budget;
use clients::Clients;
use exports::{Exports, Source};
use frontend::Frontend;

use crate::pool::Pool;
use crate::sys::signals::with_signals_blocked;
pub use crate::wire::management::{DEFAULT_PORT, default_socket};
use crate::{Context, Device, Error, ErrorKind, Result};

/// How long a stopping server waits for its connections to drain.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

/// A server's addresses and access rules.
///
/// With neither `socket` nor `listen`, the server listens on the [`default_socket`]. The Unix
/// sockets that it creates have mode 0600.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Config {
    /// A Unix socket for NBD and management.
    pub socket: Option<PathBuf>,
    /// `HOST[:PORT]`, for NBD and management over TCP. With port 0 the kernel picks one.
    pub listen: Option<String>,
    /// A directory in which each volume has a vhost-user socket, `NAME.sock`.
    pub vhost_user: Option<PathBuf>,
    /// A directory with `ca-cert.pem`, `server-cert.pem`, `server-key.pem` and optionally
    /// `ca-crl.pem`. TCP clients must then use TLS, with a certificate signed by that authority.
    pub tls_certificates: Option<PathBuf>,
    /// Allows `listen` to be an address other than loopback without TLS.
    pub insecure: bool,
    /// The volumes that several clients may write at once. An empty name matches every volume.
    pub shared: Vec<String>,
}

/// The addresses at which a server accepts management calls.
#[derive(Default)]
struct Addresses {
    unix: Option<PathBuf>,
    tcp: Option<SocketAddr>,
}

/// The state that all threads of a server share.
struct ServerState {
    exports: Exports,
    clients: Clients,
    frontends: Vec<Box<dyn Frontend>>,
    budget: Budget,
    /// How many workers are waiting for one of the device's queues.
    queue_waiters: AtomicUsize,
    is_stopping: AtomicBool,
}

impl ServerState {
    /// Once this is true, front ends start no new requests and drain their connections.
    fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }

    /// Tells every front end that the set of volumes has changed, and returns the first error.
    fn update_exports(&self) -> Result<()> {
        let mut result = Ok(());
        for frontend in &self.frontends {
            result = result.and(frontend.update_exports(&self.exports));
        }
        result
    }
}

/// A running server. Dropping it [stops](Self::stop) it.
///
/// It has a thread for each protocol and one for each connection. These threads block signals, so
/// the program's own threads receive them.
pub struct Server {
    state: Arc<ServerState>,
    addresses: Addresses,
    /// The thread of each front end.
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Serves every volume and snapshot of `pool`, and accepts management calls for it.
    ///
    /// # Errors
    /// - `PermissionDenied` if `listen` is not a loopback address, and `config` has neither
    ///   certificates nor `insecure`.
    /// - `Busy` if another server is listening on a Unix socket's path, and `AlreadyExists` if the
    ///   path is not a socket.
    /// - The underlying error if an address cannot be resolved or bound, the certificates cannot be
    ///   loaded, or a thread cannot be started.
    pub fn pool(pool: Arc<dyn Pool>, config: &Config) -> Result<Self> {
        Self::start(Source::Pool(pool), config)
    }

    /// Serves one device, under any export name. Its vhost-user socket is `disk.sock`.
    ///
    /// A partial last block is served padded with zeros. A write of anything else to the padding
    /// fails, and the device keeps its size.
    ///
    /// # Errors
    /// `Unsupported` if the device is zoned, and the errors of [`pool`](Self::pool).
    pub fn device(device: Device, config: &Config) -> Result<Self> {
        if device.limits().zones.is_some() {
            return Err(Error::new(ErrorKind::Unsupported, "a zoned device cannot be served"));
        }
        Self::start(Source::Device(device), config)
    }

    fn start(source: Source, config: &Config) -> Result<Self> {
        let (frontends, addresses) = frontends::bind(config)?;
        Self::with_frontends(Exports::new(source, config.shared.clone()), frontends, addresses)
    }

    fn with_frontends(
        exports: Exports,
        frontends: Vec<Box<dyn Frontend>>,
        addresses: Addresses,
    ) -> Result<Self> {
        let state = Arc::new(ServerState {
            exports,
            clients: Clients::default(),
            frontends,
            budget: Budget::default(),
            queue_waiters: AtomicUsize::new(0),
            is_stopping: AtomicBool::new(false),
        });
        state.update_exports()?;
        // If a thread cannot be started, dropping `server` stops the earlier ones.
        let mut server = Self { state: state.clone(), addresses, threads: Vec::new() };
        for (index, frontend) in state.frontends.iter().enumerate() {
            let builder = thread::Builder::new().name(frontend.thread_name().into());
            let state = state.clone();
            let run = move || state.frontends[index].run(&state);
            let thread = with_signals_blocked(|| builder.spawn(run));
            server.threads.push(thread.context("cannot start a thread")?);
        }
        Ok(server)
    }

    /// The Unix socket for NBD and management, if there is one.
    pub fn socket(&self) -> Option<&Path> {
        self.addresses.unix.as_deref()
    }

    /// The TCP address, if there is one.
    pub fn address(&self) -> Option<SocketAddr> {
        self.addresses.tcp
    }

    /// Removes the sockets, completes the requests in flight, disconnects every client, and flushes
    /// every volume that was open for writing.
    ///
    /// # Errors
    /// The device's error if a flush fails, or if a client's flush has lost data; `TimedOut` if
    /// requests are still in flight after 60 s; and `Aborted` if one of the server's threads
    /// panicked.
    pub fn stop(mut self) -> Result<()> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<()> {
        if self.state.is_stopping.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        self.state.frontends.iter().for_each(|frontend| frontend.stop());
        let has_drained = self.state.clients.wait_until_empty(STOP_TIMEOUT);
        let mut has_panicked = false;
        // Joining a front end that has not drained could block for ever.
        if has_drained {
            for thread in self.threads.drain(..) {
                has_panicked |= thread.join().is_err();
            }
        }
        self.state.exports.flush()?;
        if !has_drained {
            let seconds = STOP_TIMEOUT.as_secs();
            let message = format!("timed out after {seconds} s waiting for the requests in flight");
            return Err(Error::new(ErrorKind::TimedOut, message));
        }
        if has_panicked {
            return Err(Error::new(ErrorKind::Aborted, "a thread of the server panicked"));
        }
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            log::error!("cannot stop the server: {error}");
        }
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Server({:?}, {:?})", self.socket(), self.address())
    }
}
