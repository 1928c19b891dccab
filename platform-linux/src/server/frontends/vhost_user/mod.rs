//! The vhost-user-blk front end of the server, with split virtqueues.
//!
//! In the vhost-user specification's terms, the server is the back end and its client is the front
//! end. One thread serves all of a client's rings, and data moves directly between the client's
//! memory and the device.

mod chain;
mod control;
mod disk;
mod inflight;
mod memory;
mod messages;
mod ring;
mod session;
mod sigbus;

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::acceptor::Acceptor;
use super::connection::SocketConnection;
use crate::pool::check_name;
use crate::server::ServerState;
use crate::server::exports::Exports;
use crate::server::frontend::Frontend;
use crate::sys::net::listen;
use crate::sys::sync::lock;
use crate::wire::management::ExportName;
use crate::{Context, Device, Result};

/// QEMU asks for a queue for each of the guest's processors, up to this many.
const MAX_RINGS: u16 = 1024;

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
    /// Creates `directory` if it does not exist, and fails if sockets cannot be created in it.
    pub(super) fn new(directory: &Path) -> Result<Self> {
        listen::make_directory(directory).context(directory.display())?;
        accessat(CWD, directory.join("."), Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)
            .context(format_args!("cannot create sockets in {}", directory.display()))?;
        Ok(Self {
            directory: directory.into(),
            acceptor: Acceptor::new()?,
            update_lock: Mutex::new(()),
        })
    }

    fn listen(&self, volume: &str) -> Result<()> {
        // Another tool may have made a name that leads out of the directory.
        check_name(volume)?;
        self.acceptor.listen_unix(&self.directory.join(format!("{volume}.sock")), volume.into())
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
    /// If a single device cannot have its socket. In a pool that is only logged, because one volume,
    /// such as one whose path is too long or is taken, must not keep the others from being served.
    fn update_exports(&self, exports: &Exports) -> Result<()> {
        let _guard = lock(&self.update_lock);
        let volumes = exports.volumes();
        let Ok(volumes) =
            volumes.inspect_err(|it| log::error!("cannot update the vhost-user sockets: {it}"))
        else {
            return Ok(());
        };
        let mut missing: BTreeSet<_> = volumes.into_iter().collect();
        self.acceptor.retain(|volume| missing.remove(volume));
        for volume in missing {
            match self.listen(&volume) {
                Err(error) if exports.pool().is_ok() => {
                    log::error!("volume {volume:?} has no vhost-user socket: {error}");
                }
                result => result?,
            }
        }
        Ok(())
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
