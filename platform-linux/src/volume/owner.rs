//! One owner at a time. The kernel drops each of these locks when its holder dies.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use crate::{Error, ErrorKind, Result, Uri};

/// Others hold the lock for moments: udev while it probes, and a child between fork and exec.
const ATTEMPTS: u32 = 25;
const RETRY: Duration = Duration::from_millis(10);

/// What a URI leads to, however it is spelt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// A file or a device node, which the lock is on.
    Node { device: u64, inode: u64, is_block: bool },
    /// Anything else, such as a server. A name in the abstract socket namespace stands for it.
    Elsewhere(String),
    /// Memory that no other open can reach.
    Private,
}

impl Place {
    pub(super) fn of(uri: &Uri) -> Result<Self> {
        Ok(match uri.scheme() {
            "mem" | "null" => Self::Private,
            "file" | "nvme-uring" => {
                let status = uri.path().metadata()?;
                Self::Node {
                    device: status.dev(),
                    inode: status.ino(),
                    is_block: status.file_type().is_block_device(),
                }
            }
            scheme => {
                let resolve =
                    |path: &Path| path.canonicalize().unwrap_or_else(|_| PathBuf::from(path));
                let keys = ["socket", "nsid", "pool"]
                    .map(|key| Path::new(uri.get(key).unwrap_or_default()));
                let parts = [uri.path()].into_iter().chain(keys).map(resolve);
                let digests = parts
                    .map(|part| format!("{:08x}", crc32fast::hash(part.as_os_str().as_bytes())));
                Self::Elsewhere(format!("blkring-pool/{scheme}/{}", digests.collect::<String>()))
            }
        })
    }

    /// Takes the lock, which lasts as long as the descriptor.
    pub(super) fn lock(&self, uri: &Uri) -> Result<Option<OwnedFd>> {
        for _ in 0..ATTEMPTS {
            let attempt = match self {
                Self::Node { is_block, .. } => lock_node(uri.path(), *is_block).map(OwnedFd::from),
                Self::Elsewhere(name) => {
                    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
                        .map(OwnedFd::from)
                }
                Self::Private => return Ok(None),
            };
            match attempt {
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::ResourceBusy | io::ErrorKind::AddrInUse
                    ) =>
                {
                    sleep(RETRY);
                }
                outcome => return Ok(Some(outcome?)),
            }
        }
        Err(busy())
    }
}

fn lock_node(path: &Path, is_block: bool) -> io::Result<File> {
    // On a block device, `O_EXCL` also fails while it is mounted, and keeps it from being mounted.
    let flags = libc::O_NONBLOCK | if is_block { libc::O_EXCL } else { 0 };
    let file = OpenOptions::new().read(true).custom_flags(flags).open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(io::ErrorKind::ResourceBusy.into()),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

pub(super) fn busy() -> Error {
    Error::new(ErrorKind::Busy, "it is busy: in use by another owner, and a pool has one at a time")
}
