//! A connection that is one stream socket, and the core's control over it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

use rustix::net::{Shutdown, shutdown};

use crate::Result;
use crate::server::ServerState;
use crate::server::clients::ConnectionGuard;
use crate::server::frontend::ConnectionControl;
use crate::server::identity::{ClientIdentity, Origin};
use crate::sys::net::peer;
use crate::sys::sync::lock;

/// Tells a client that its volume may have been resized. It must not block.
pub(super) type ResizeHandler = Box<dyn Fn() + Send>;

/// What a connection's thread needs, besides the socket itself.
pub(super) struct SocketConnection<'a> {
    pub(super) server: &'a ServerState,
    pub(super) guard: ConnectionGuard<'a>,
    /// An eventfd that is readable once the server is stopping.
    pub(super) stop_event: BorrowedFd<'a>,
    control: Arc<SocketControl>,
}

impl<'a> SocketConnection<'a> {
    /// Registers `socket` with the core.
    pub(super) fn admit(
        server: &'a ServerState,
        socket: &OwnedFd,
        stop_event: BorrowedFd<'a>,
    ) -> Result<Self> {
        let control = Arc::new(SocketControl::new(socket.try_clone()?));
        Ok(Self { server, guard: server.clients.admit(control.clone())?, stop_event, control })
    }

    /// Replaces the resize handler. Once this returns, the previous handler is not called again.
    pub(super) fn set_resize_handler(&self, handler: Option<ResizeHandler>) {
        *lock(&self.control.resize_handler) = handler;
    }
}

struct SocketControl {
    /// A duplicate of the socket. It keeps the client from seeing the connection close before its
    /// volume has been released.
    socket: OwnedFd,
    resize_handler: Mutex<Option<ResizeHandler>>,
}

impl SocketControl {
    fn new(socket: OwnedFd) -> Self {
        Self { socket, resize_handler: Mutex::new(None) }
    }
}

impl ConnectionControl for SocketControl {
    /// An IP address can cover several clients, so it is used only if the client has given no
    /// `client_id`. In a container the local address would cover every client, and is never used.
    fn identity(&self, client_id: Option<u64>) -> ClientIdentity {
        let socket = self.socket.as_fd();
        let addresses = peer::tcp_addresses(socket);
        let origin = match addresses {
            None => match peer::credentials(socket) {
                libc::ucred { pid: 0, uid, .. } => {
                    peer::process_inode(socket).map(|inode| Origin::OtherNamespace { uid, inode })
                }
                libc::ucred { pid, .. } => Some(Origin::Process(pid)),
            },
            Some(_) if client_id.is_some() => None,
            Some((remote, local)) => match peer::local_process(remote, local) {
                Some(pid) => Some(Origin::Process(pid)),
                None if peer::is_local(remote, local) && peer::has_own_pid_namespace() => None,
                None => Some(Origin::Host(remote.ip())),
            },
        };
        ClientIdentity { client_id, origin, address: addresses.map(|(remote, _)| remote.ip()) }
    }

    fn is_disconnected(&self) -> bool {
        peer::has_hung_up(self.socket.as_fd())
    }

    fn disconnect(&self) {
        // This fails only if the connection has already ended.
        let _ = shutdown(&self.socket, Shutdown::Both);
    }

    fn notify_resize(&self) {
        if let Some(handler) = &*lock(&self.resize_handler) {
            handler();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::server::clients::Clients;

    #[test]
    fn a_half_closed_client_does_not_wait_for_itself() {
        let (clients, (server_end, client_end)) = (Clients::default(), UnixStream::pair().unwrap());
        let guard = clients.admit(Arc::new(SocketControl::new(server_end.into()))).unwrap();
        guard.claim("v", None, false).unwrap();
        shutdown(&client_end, Shutdown::Write).unwrap();
        assert!(guard.wait_for_disconnected("v"));
    }
}
