//! `nvme-vfio-user:`, an NVMe controller that another process serves on a Unix socket.
//!
//! The client is written here because every reply needs a deadline and a check of its size.

mod client;
mod connection;
mod doorbells;
mod transport;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, PoisonError};

use transport::VfioUser;

use super::Recall;
use crate::backend::Backend;
use crate::backends::nvme;
use crate::{Error, ErrorKind, Result, Uri};

/// What SPDK calls the socket, in the directory that its own tools are given.
const SPDK_SOCKET: &str = "cntrl";

/// A socket's device, inode and time of creation, which tell a restarted server from the old one.
type SocketId = (u64, u64, i64, i64);

/// Lets several URIs name namespaces of one controller, whose server takes only one client. Each
/// has a lock of its own, so that a server that stalls holds up no other.
static CONTROLLERS: Mutex<BTreeMap<SocketId, Arc<Mutex<Recall>>>> = Mutex::new(BTreeMap::new());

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
    let recall = recall_of((socket.dev(), socket.ino(), socket.mtime(), socket.mtime_nsec()));
    let mut recall = recall.lock().unwrap_or_else(PoisonError::into_inner);
    nvme::open_or_join(uri, &mut recall, || VfioUser::connect(&path, uri.timeout()?))
}

/// Also forgets the sockets that nobody has open or is opening, or restarts would add up.
fn recall_of(socket: SocketId) -> Arc<Mutex<Recall>> {
    let mut all = CONTROLLERS.lock().unwrap_or_else(PoisonError::into_inner);
    all.retain(|_, recall| {
        Arc::get_mut(recall).is_none_or(|idle| idle.get_mut().is_ok_and(|recall| recall.is_open()))
    });
    all.entry(socket).or_default().clone()
}
