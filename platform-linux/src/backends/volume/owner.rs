//! The locks that give one process at a time the ownership of a pool. The kernel releases each of
//! them when its holder dies.

use std::fs::{File, TryLockError};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::Duration;

use crate::sys::deadline::Deadline;
use crate::{Error, ErrorKind, Result, Uri};

/// How long to wait while a live process holds the pool. It may be only a child between fork and
/// exec, which is about to close its inherited descriptors.
const LIVE_OWNER_TIMEOUT: Duration = Duration::from_millis(250);
/// How long to wait for a file lock that no live owner holds. The kernel keeps the lock of a killed
/// process until its last write has completed, and udev takes one while it probes a device.
const STALE_LOCK_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// Identifies the device that a URI names, whichever way the URI is spelt. `name` is the device's
/// name in the abstract socket namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum DeviceId {
    /// A file or a device node, identified by its inode and locked with `flock`.
    Node { name: String, is_block: bool },
    /// Any other device, such as a server's. Binding the abstract socket name is its only lock.
    Other { name: String },
    /// A device that needs no lock: memory that no other open can access, or a file of a type that
    /// cannot be opened anyway.
    Private,
}

/// Exclusive ownership of a pool's device, which lasts until this is dropped.
pub(super) struct PoolLock {
    /// The URI to open the device with. It carries the locked descriptor, if there is one.
    pub(super) uri: Uri,
    /// A socket bound to the device's abstract name, which shows other processes that the owner is
    /// alive.
    _name: Option<UnixDatagram>,
}

impl DeviceId {
    pub(super) fn of(uri: &Uri) -> Result<Self> {
        Ok(match uri.scheme() {
            "mem" | "null" => Self::Private,
            "file" | "nvme-uring" => {
                let metadata = uri.path().metadata()?;
                let is_block = metadata.file_type().is_block_device();
                if uri.scheme() == "file" && !is_block && !metadata.is_file() {
                    return Ok(Self::Private);
                }
                Self::Node {
                    name: format!("blkring-pool/{}/{}", metadata.dev(), metadata.ino()),
                    is_block,
                }
            }
            scheme => {
                let resolve =
                    |path: &Path| path.canonicalize().unwrap_or_else(|_| PathBuf::from(path));
                let keys = ["socket", "nsid", "pool", "conf"]
                    .map(|key| Path::new(uri.get(key).unwrap_or_default()));
                let parts = [uri.path()].into_iter().chain(keys).map(resolve);
                let digests = parts
                    .map(|part| format!("{:08x}", crc32fast::hash(part.as_os_str().as_bytes())));
                Self::Other {
                    name: format!("blkring-pool/{scheme}/{}", digests.collect::<String>()),
                }
            }
        })
    }

    /// Takes the locks for the device, or fails with `Busy` if another owner holds them.
    pub(super) fn lock(&self, uri: &Uri) -> Result<PoolLock> {
        let (uri, name) = match self {
            Self::Node { name, is_block } => {
                // For a file, `flock` is the real lock. The name only tells a live owner, who is
                // not worth waiting for, from a stale lock, so failing to bind it is not an error.
                let name = retry_while_busy(LIVE_OWNER_TIMEOUT, || bind(name)).ok();
                let timeout = if name.is_some() { STALE_LOCK_TIMEOUT } else { Duration::ZERO };
                let read_only = uri.read_only()?;
                let file =
                    retry_while_busy(timeout, || open_locked(uri.path(), *is_block, read_only))?;
                (uri.clone().with_fd(file.into()), name)
            }
            Self::Other { name } => {
                (uri.clone(), Some(retry_while_busy(LIVE_OWNER_TIMEOUT, || bind(name))?))
            }
            Self::Private => (uri.clone(), None),
        };
        Ok(PoolLock { uri, _name: name })
    }
}

fn retry_while_busy<T>(timeout: Duration, attempt: impl Fn() -> io::Result<T>) -> Result<T> {
    use io::ErrorKind::{AddrInUse, ResourceBusy};
    let deadline = Deadline::after(timeout);
    loop {
        let is_late = deadline.has_expired();
        match attempt() {
            Err(error) if matches!(error.kind(), ResourceBusy | AddrInUse) && is_late => {
                return Err(busy_error());
            }
            Err(error) if matches!(error.kind(), ResourceBusy | AddrInUse) => sleep(RETRY_INTERVAL),
            outcome => return Ok(outcome?),
        }
    }
}

fn bind(name: &str) -> io::Result<UnixDatagram> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)
}

fn open_locked(path: &Path, is_block: bool, read_only: bool) -> io::Result<File> {
    // On a block device, `O_EXCL` also fails while it is mounted, and keeps it from being mounted.
    let flags = if is_block { libc::O_EXCL } else { libc::O_NOCTTY };
    let file = File::options().read(true).write(!read_only).custom_flags(flags).open(path)?;
    let outcome = match file.try_lock() {
        // NFS gives an exclusive lock only to a writer.
        Err(TryLockError::Error(_)) if read_only => file.try_lock_shared(),
        outcome => outcome,
    };
    match outcome {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(io::ErrorKind::ResourceBusy.into()),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

pub(super) fn busy_error() -> Error {
    Error::new(ErrorKind::Busy, "it is busy: in use by another owner, and a pool can have only one")
}
