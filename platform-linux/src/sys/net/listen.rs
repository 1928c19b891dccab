//! Making listening sockets, and tuning connected ones.

use std::fs::{self, DirBuilder};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Mode, fchmod};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use crate::server::Config;
use crate::wire::management::with_port;
use crate::{Error, ErrorKind, Result};

const BACKLOG: i32 = 1024;
/// Room for a batch of replies, if `net.core.wmem_max` allows. TCP finds its own size.
const UNIX_SEND_BUFFER_BYTES: usize = 1 << 20;

/// Makes a directory and its parents, for the owner only, unless it exists.
pub(crate) fn make_directory(path: &Path) -> Result<()> {
    Ok(DirBuilder::new().recursive(true).mode(0o700).create(path)?)
}

fn unix_socket() -> Result<OwnedFd, Errno> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)
}

/// Listens at `path`, in place of a socket that a dead server left there.
pub(crate) fn listen_unix(path: &Path) -> Result<OwnedFd> {
    let (socket, address) = (unix_socket()?, SocketAddrUnix::new(path)?);
    // The file gets its mode from the socket, so there is no moment at which others can connect.
    fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    if let Ok(found) = path.symlink_metadata() {
        if !found.file_type().is_socket() {
            return Err(Error::new(ErrorKind::AlreadyExists, "it exists, and is not a socket"));
        }
        if net::connect(unix_socket()?, &address) != Err(Errno::CONNREFUSED) {
            return Err(Error::new(ErrorKind::Busy, "another server is listening there"));
        }
        fs::remove_file(path)?;
    }
    net::bind(&socket, &address)?;
    net::listen(&socket, BACKLOG)?;
    Ok(socket)
}

pub(crate) fn listen_tcp(authority: &str, config: &Config) -> Result<(OwnedFd, SocketAddr)> {
    let addresses: Vec<_> = with_port(authority).to_socket_addrs()?.collect();
    let is_local = addresses.iter().all(|address| address.ip().to_canonical().is_loopback());
    if !is_local && config.tls_certificates.is_none() && !config.insecure {
        let message = "an address beyond loopback needs TLS with client certificates";
        let remedy = "give --tls-certificates, or --insecure to let everyone in";
        return Err(Error::new(ErrorKind::PermissionDenied, message).hint(remedy));
    }
    let listener = TcpListener::bind(&addresses[..])?;
    listener.set_nonblocking(true)?;
    net::listen(&listener, BACKLOG)?;
    let address = listener.local_addr()?;
    Ok((listener.into(), address))
}

pub(crate) fn tune_unix(socket: &OwnedFd) -> Result<()> {
    Ok(sockopt::set_socket_send_buffer_size(socket, UNIX_SEND_BUFFER_BYTES)?)
}

/// A machine that vanishes loses its connections, and so its volumes, after a minute.
pub(crate) fn tune_tcp(socket: &OwnedFd) -> Result<()> {
    sockopt::set_tcp_nodelay(socket, true)?;
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, Duration::from_secs(20))?;
    sockopt::set_tcp_keepintvl(socket, Duration::from_secs(10))?;
    Ok(sockopt::set_tcp_user_timeout(socket, 60_000)?)
}
