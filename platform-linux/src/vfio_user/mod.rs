//! `nvme-vfio-user:`, an NVMe controller that another process serves on a Unix socket.
//!
//! The client is written here because every reply needs a deadline and a check of its size.

mod client;
mod connection;
mod doorbells;
mod transport;
mod wire;

use std::sync::Arc;

use transport::VfioUser;

use crate::backend::{Backend, Scheme};
use crate::{Error, ErrorKind, Result, Uri, nvme};

pub(crate) const SCHEMES: &[Scheme] = &[Scheme { name: "nvme-vfio-user", keys: nvme::KEYS, open }];

/// What SPDK calls the socket, in the directory that its own tools are given.
const SPDK_SOCKET: &str = "cntrl";

fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let mut path = uri.path().to_owned();
    if path.as_os_str().is_empty() {
        let message = "name the server's socket, as in nvme-vfio-user:/var/run/nvme0/cntrl";
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    if path.is_dir() {
        path.push(SPDK_SOCKET);
    }
    nvme::open(uri, || VfioUser::connect(&path, uri.timeout()?))
}
