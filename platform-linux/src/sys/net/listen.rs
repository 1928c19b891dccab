//! Listening sockets, and the options of the connections that they accept.

use std::fs::{self, DirBuilder};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{Mode, fchmod};
use rustix::io::Errno;
use rustix::net::{self, SocketAddrUnix, sockopt};

use super::address::Address;
use super::socket;
use crate::{Error, ErrorKind, Result};

const BACKLOG: i32 = 1024;
/// The send buffer of an accepted Unix socket. It holds a batch of replies, if `net.core.wmem_max`
/// allows. TCP sizes its buffers automatically.
const UNIX_SEND_BUFFER_BYTES: usize = 1 << 20;

/// Creates a directory for sockets, and any missing parents, with access for the owner only. A
/// directory that exists is left as it is.
pub(crate) fn make_directory(path: &Path) -> Result<()> {
    Ok(DirBuilder::new().recursive(true).mode(0o700).create(path)?)
}

/// Creates a non-blocking socket that listens on `address`.
fn listen(address: &Address) -> Result<OwnedFd, Errno> {
    let socket = socket::create(address)?;
    match address {
        // A restarted server must be able to bind while old connections are in TIME_WAIT.
        Address::Tcp(_) => sockopt::set_socket_reuseaddr(&socket, true)?,
        // `bind` gives the file the socket's mode, so other users can never connect to it.
        Address::Unix(_) => fchmod(&socket, Mode::RUSR | Mode::WUSR)?,
    }
    net::bind(&socket, &address.to_sockaddr())?;
    net::listen(&socket, BACKLOG)?;
    Ok(socket)
}

/// Listens at `path`, replacing a stale socket file that no server listens on.
///
/// # Errors
/// `AlreadyExists` if `path` is not a socket, `Busy` if it is in use, or the kernel's error.
pub(crate) fn listen_unix(path: &Path) -> Result<OwnedFd> {
    let address = Address::Unix(SocketAddrUnix::new(path)?);
    if let Ok(metadata) = path.symlink_metadata() {
        if !metadata.file_type().is_socket() {
            return Err(Error::new(ErrorKind::AlreadyExists, "it exists, and is not a socket"));
        }
        if net::connect(socket::create(&address)?, &address.to_sockaddr())
            != Err(Errno::CONNREFUSED)
        {
            return Err(Error::new(ErrorKind::Busy, "another server is listening there"));
        }
        fs::remove_file(path)?;
    }
    Ok(listen(&address)?)
}

/// Listens on the first of `addresses` that can be bound. Returns the socket and its address, which
/// has the port that the kernel chose if the one given was 0.
///
/// # Errors
/// The error of the last address, or `InvalidInput` if there is none.
pub(crate) fn listen_tcp(addresses: &[SocketAddr]) -> Result<(OwnedFd, SocketAddr)> {
    let mut last_error = Error::new(ErrorKind::InvalidInput, "the host has no address");
    for &address in addresses {
        match listen(&Address::Tcp(address)) {
            Ok(socket) => {
                let bound_address = net::getsockname(&socket)?.try_into()?;
                return Ok((socket, bound_address));
            }
            Err(errno) => last_error = errno.into(),
        }
    }
    Err(last_error)
}

/// Sets the options of an accepted Unix connection that carries data.
pub(crate) fn tune_unix(socket: &OwnedFd) -> Result<()> {
    Ok(sockopt::set_socket_send_buffer_size(socket, UNIX_SEND_BUFFER_BYTES)?)
}

/// Sets the options of an accepted TCP connection. Keep-alive probes and `TCP_USER_TIMEOUT` end the
/// connection a minute after the client's machine stops responding, which frees what it held.
pub(crate) fn tune_tcp(socket: &OwnedFd) -> Result<()> {
    socket::set_tcp_options(socket)?;
    sockopt::set_tcp_keepidle(socket, Duration::from_secs(20))?;
    sockopt::set_tcp_keepintvl(socket, Duration::from_secs(10))?;
    Ok(sockopt::set_tcp_user_timeout(socket, 60_000)?)
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn tcp_listens_on_the_first_address_that_is_free() {
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        let (_first, in_use) = listen_tcp(&[any_port]).unwrap();
        assert_eq!(listen_tcp(&[in_use]).unwrap_err().errno(), libc::EADDRINUSE);
        let (listener, address) = listen_tcp(&[in_use, any_port]).unwrap();
        assert_eq!(net::accept(&listener).unwrap_err(), Errno::AGAIN);
        tune_tcp(&TcpStream::connect(address).unwrap().into()).unwrap();
    }

    #[test]
    fn a_unix_socket_is_private_and_replaces_only_a_stale_one() {
        let directory = std::env::temp_dir().join(format!("blkring-listen-{}", std::process::id()));
        make_directory(&directory).unwrap();
        let path = directory.join("socket");
        let listener = listen_unix(&path).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(listen_unix(&path).unwrap_err().kind(), ErrorKind::Busy);
        // Unlike closing, this takes effect even if another test's child has inherited the socket.
        net::shutdown(&listener, net::Shutdown::Both).unwrap();
        listen_unix(&path).unwrap();
        assert_eq!(listen_unix(&directory).unwrap_err().kind(), ErrorKind::AlreadyExists);
        fs::remove_dir_all(directory).unwrap();
    }
}
