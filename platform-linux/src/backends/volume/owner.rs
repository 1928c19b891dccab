//! One owner at a time. The kernel drops each of these locks when its holder dies.

use std::fs::{File, TryLockError};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::{Error, ErrorKind, Result, Uri};

/// How long to wait for a living owner, which may be a child between fork and exec.
const WAIT_FOR_OWNER: Duration = Duration::from_millis(250);
/// How long to wait for a lock with no owner in sight. The kernel keeps that of a killed process
/// until its last write has landed, and udev takes one while it probes.
const WAIT_FOR_KERNEL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(5);

/// What a URI leads to, however it is spelt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// A file or a device node, which is locked.
    Node { name: String, is_block: bool },
    /// Anything else, such as a server. Holding the name is all the lock there is.
    Elsewhere { name: String },
    /// Memory that no other open can reach, or something that cannot be opened at all.
    Private,
}

/// The right to a pool.
pub(super) struct Ownership {
    /// Opens the device through the locked descriptor, if there is one.
    pub(super) uri: Uri,
    /// The place's name in the abstract socket namespace, which shows that its owner is alive.
    _name: Option<UnixDatagram>,
}

impl Place {
    pub(super) fn of(uri: &Uri) -> Result<Self> {
        Ok(match uri.scheme() {
            "mem" | "null" => Self::Private,
            "file" | "nvme-uring" => {
                let status = uri.path().metadata()?;
                let is_block = status.file_type().is_block_device();
                if uri.scheme() == "file" && !is_block && !status.is_file() {
                    return Ok(Self::Private);
                }
                Self::Node {
                    name: format!("blkring-pool/{}/{}", status.dev(), status.ino()),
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
                Self::Elsewhere {
                    name: format!("blkring-pool/{scheme}/{}", digests.collect::<String>()),
                }
            }
        })
    }

    pub(super) fn take(&self, uri: &Uri) -> Result<Ownership> {
        let (uri, name) = match self {
            Self::Node { name, is_block } => {
                // Here the name only shortens the wait, so it may be beyond our reach.
                let name = retry(WAIT_FOR_OWNER, || bind(name)).ok();
                let wait = if name.is_some() { WAIT_FOR_KERNEL } else { Duration::ZERO };
                let read_only = uri.read_only()?;
                let file = retry(wait, || open_locked(uri.path(), *is_block, read_only))?;
                (uri.clone().with_fd(file.into()), name)
            }
            Self::Elsewhere { name } => (uri.clone(), Some(retry(WAIT_FOR_OWNER, || bind(name))?)),
            Self::Private => (uri.clone(), None),
        };
        Ok(Ownership { uri, _name: name })
    }
}

fn retry<T>(wait: Duration, attempt: impl Fn() -> io::Result<T>) -> Result<T> {
    use io::ErrorKind::{AddrInUse, ResourceBusy};
    let deadline = Instant::now() + wait;
    loop {
        let is_late = Instant::now() >= deadline;
        match attempt() {
            Err(error) if matches!(error.kind(), ResourceBusy | AddrInUse) && is_late => {
                return Err(busy());
            }
            Err(error) if matches!(error.kind(), ResourceBusy | AddrInUse) => sleep(RETRY),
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

pub(super) fn busy() -> Error {
    Error::new(ErrorKind::Busy, "it is busy: in use by another owner, and a pool has one at a time")
}
