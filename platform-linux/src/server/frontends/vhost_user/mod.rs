//! The vhost-user-blk front end of the server, with split virtqueues.
//!
//! In the vhost-user specification's terms, the server is the back end and its client is the front
//! end. One thread serves all of a client's rings, and data moves directly between the client's
//! memory and the device.

mod chain;
mod control;
mod disk;
mod memory;
mod messages;
mod ring;
mod session;
mod sigbus;

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::acceptor::Acceptor;
use super::connection::SocketConnection;
use crate::server::ServerState;
use crate::server::exports::Exports;
use crate::server::frontend::Frontend;
use crate::sys::net::listen;
use crate::sys::sync::lock;
use crate::wire::management::ExportName;
use crate::{Context, Device, Result};

const MAX_RINGS: u16 = 64;

/// Which status codes a client understands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    /// Only those of the virtio specification.
    Standard,
    /// Also blkring's own status for a full pool.
    Blkring,
}

/// Offers each volume on the socket `NAME.sock` in a directory.
pub(super) struct VhostUserFrontend {
    directory: PathBuf,
    /// Each listener is tagged with the name of its volume.
    acceptor: Acceptor<String>,
    /// Serialises `update_exports`, so that an older list of volumes cannot undo a newer one.
    update_lock: Mutex<()>,
}

impl VhostUserFrontend {
    /// Creates `directory` if it does not exist.
    pub(super) fn new(directory: &Path) -> Result<Self> {
        listen::make_directory(directory).context(directory.display())?;
        Ok(Self {
            directory: directory.into(),
            acceptor: Acceptor::new()?,
            update_lock: Mutex::new(()),
        })
    }
}

impl Frontend for VhostUserFrontend {
    fn thread_name(&self) -> &'static str {
        "blkring-vhost"
    }

    fn run(&self, server: &ServerState) {
        self.acceptor.run(server, |connection, socket, volume| {
            let export = ExportName { volume, ..ExportName::default() };
            let device = server.exports.claim(&export, &connection.guard)?;
            session::serve(connection, socket, device, &export.volume, Dialect::Standard)
        });
    }

    fn stop(&self) {
        self.acceptor.stop();
    }

    /// Creates the sockets of new volumes, and removes those of removed volumes.
    ///
    /// # Errors
    /// The first failure to create a socket; the other sockets are still created. A path that is
    /// too long for a socket is only logged.
    fn update_exports(&self, exports: &Exports) -> Result<()> {
        let _guard = lock(&self.update_lock);
        let mut missing: BTreeSet<_> = exports.volumes()?.into_iter().collect();
        self.acceptor.retain(|volume| missing.remove(volume));
        let mut result = Ok(());
        for volume in missing {
            let path = self.directory.join(format!("{volume}.sock"));
            match self.acceptor.listen_unix(&path, volume) {
                Err(error) if error.errno() == libc::ENAMETOOLONG => log::warn!("{error}"),
                added => result = result.and(added),
            }
        }
        result
    }
}

/// Serves a connection that the `attach` management call has switched to vhost-user. Only blkring's
/// own client makes that call.
pub(super) fn serve_attached(
    connection: &SocketConnection<'_>,
    socket: OwnedFd,
    device: Device,
    volume: &str,
) -> Result<()> {
    session::serve(connection, socket, device, volume, Dialect::Blkring)
}
