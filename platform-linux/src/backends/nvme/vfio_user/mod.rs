//! `nvme-vfio-user:`, an NVMe controller that another process serves on a Unix socket.
//!
//! This module has its own vfio-user client, because every reply needs a deadline and a size check.

mod client;
mod connection;
mod doorbells;
mod register_thread;
mod transport;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use transport::VfioUser;

use super::userspace::ControllerCache;
use crate::backend::Backend;
use crate::{Error, ErrorKind, Result, Uri};

/// The name of SPDK's socket. SPDK's own tools take the directory that contains it.
const SPDK_SOCKET: &str = "cntrl";

/// A socket's device, inode and modification time (seconds and nanoseconds). The time distinguishes
/// a restarted server whose socket has reused the inode.
type SocketId = (u64, u64, i64, i64);

static CONTROLLERS: ControllerCache<SocketId> = ControllerCache::new();

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let mut path = uri.path().to_owned();
    if path.as_os_str().is_empty() {
        let message = "name the server's socket, as in nvme-vfio-user:/var/run/nvme0/cntrl";
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    if path.is_dir() {
        path.push(SPDK_SOCKET);
    }
    let socket = fs::metadata(&path)?;
    let id = (socket.dev(), socket.ino(), socket.mtime(), socket.mtime_nsec());
    CONTROLLERS.open(id, uri, || VfioUser::connect(&path, uri.timeout()?))
}
