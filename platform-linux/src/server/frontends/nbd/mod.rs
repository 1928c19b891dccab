//! The NBD front end, which also carries management calls. Quoted section titles refer to
//! `doc/proto.md` of the NBD project.

mod handshake;
mod replies;
mod transmission;

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use handshake::Outcome;

use super::acceptor::Acceptor;
use super::connection::SocketConnection;
use crate::server::frontend::Frontend;
use crate::server::{Config, ServerState};
use crate::sys::net::socket::Socket;
use crate::sys::net::transport::Transport;
use crate::sys::net::{address, listen, tls};
use crate::wire::management::{default_socket, with_port};
use crate::{Context, Device, Error, ErrorKind, Result};

/// The id of `base:allocation`, the only metadata context.
const ALLOCATION_CONTEXT: u32 = 1;

/// The results of the handshake that affect the transmission phase.
#[derive(Clone, Copy, Default)]
struct NegotiatedOptions {
    structured_replies: bool,
    /// Whether `base:allocation` was selected for this export.
    block_status: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SocketKind {
    Unix,
    Tcp,
}

/// Serves a socket after the `attach` management call, given the claimed device and its name.
pub(super) type AttachHandler = fn(&SocketConnection<'_>, OwnedFd, Device, &str) -> Result<()>;

/// Serves NBD on a Unix socket, on TCP, or on both.
pub(super) struct NbdFrontend {
    acceptor: Acceptor<SocketKind>,
    tls: Option<tls::server::Acceptor>,
    attach: AttachHandler,
}

impl NbdFrontend {
    /// Loads the certificates, if `config` names any. The front end has no listener yet.
    pub(super) fn new(config: &Config, attach: AttachHandler) -> Result<Self> {
        let tls = config.tls_certificates.as_deref().map(tls::server::Acceptor::new).transpose()?;
        Ok(Self { acceptor: Acceptor::new()?, tls, attach })
    }

    /// Listens on the TCP address in `config`, if there is one, and returns the bound address.
    pub(super) fn listen_tcp(&self, config: &Config) -> Result<Option<SocketAddr>> {
        let Some(authority) = &config.listen else { return Ok(None) };
        let (socket, address) =
            bind_tcp(authority, config).context(format_args!("cannot listen on {authority}"))?;
        self.acceptor.add(socket, SocketKind::Tcp)?;
        Ok(Some(address))
    }

    /// Listens on the Unix socket in `config`, or on the default socket if `config` has no NBD
    /// address at all. Returns the socket's path.
    pub(super) fn listen_unix(&self, config: &Config) -> Result<Option<PathBuf>> {
        if let Some(path) = &config.socket {
            self.acceptor.listen_unix(path, SocketKind::Unix)?;
            return Ok(Some(path.clone()));
        }
        if config.listen.is_some() {
            return Ok(None);
        }
        match self.listen_on_default_socket() {
            Ok(path) => Ok(Some(path)),
            // The server is still useful, because clients have another way to reach the volumes.
            Err(error) if config.vhost_user.is_some() => {
                log::warn!("{error}");
                Ok(None)
            }
            Err(error) => Err(error.hint("choose another path with --socket")),
        }
    }

    fn listen_on_default_socket(&self) -> Result<PathBuf> {
        let path = default_socket();
        if let Some(directory) = path.parent() {
            listen::make_directory(directory).context(directory.display())?;
        }
        self.acceptor.listen_unix(&path, SocketKind::Unix).map(|()| path)
    }

    /// Serves one connection until it ends.
    fn serve(
        &self,
        connection: &SocketConnection<'_>,
        socket: OwnedFd,
        kind: SocketKind,
    ) -> Result<()> {
        match kind {
            SocketKind::Unix => listen::tune_unix(&socket)?,
            SocketKind::Tcp => listen::tune_tcp(&socket)?,
        }
        let mut transport = Transport::plain(Socket::adopt(socket)?);
        match handshake::run(connection, &mut transport, self.tls.as_ref(), kind)? {
            Outcome::Transmit(device, options) => {
                transmission::run(connection, &mut transport, device, options)?;
            }
            Outcome::Attach(device, volume) => {
                let socket = transport.socket.as_fd().try_clone_to_owned()?;
                drop(transport);
                return (self.attach)(connection, socket, device, &volume);
            }
            Outcome::Abort => {}
        }
        transport.finish_sending();
        Ok(())
    }
}

impl Frontend for NbdFrontend {
    fn thread_name(&self) -> &'static str {
        "blkring-nbd"
    }

    fn run(&self, server: &ServerState) {
        self.acceptor.run(server, |connection, socket, kind| self.serve(connection, socket, kind));
    }

    fn stop(&self) {
        self.acceptor.stop();
    }
}

/// Listens on `HOST[:PORT]`. An address other than loopback needs TLS or `insecure`.
fn bind_tcp(authority: &str, config: &Config) -> Result<(OwnedFd, SocketAddr)> {
    let addresses = address::lookup(with_port(authority))?;
    let is_loopback = addresses.iter().all(|address| address.ip().to_canonical().is_loopback());
    if !is_loopback && config.tls_certificates.is_none() && !config.insecure {
        let message = "an address beyond loopback needs TLS with client certificates";
        let hint = "give --tls-certificates, or --insecure to let everyone in";
        return Err(Error::new(ErrorKind::PermissionDenied, message).hint(hint));
    }
    listen::listen_tcp(&addresses)
}
