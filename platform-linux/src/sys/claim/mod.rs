//! The claim on storage: it refuses storage that is in use, and keeps other users away while it is
//! held. `docs/claim.md` describes it. A claim is a set of descriptors, so the kernel releases it
//! when its holder dies.

mod aliases;
mod id;
mod locks;
mod loop_device;
mod node;

use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::thread::sleep;
use std::time::Duration;
use std::{fs, io};

use aliases::Alias;
pub(crate) use id::DeviceId;
use locks::Extent;
use node::Node;
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::io::Errno;

use super::deadline::Deadline;
use super::usage::{self, Process};
use crate::{Error, ErrorKind, Result, Uri};

/// How long to wait for a holder that is known to be alive. It may be only a child between fork and
/// exec, which is about to close its inherited descriptors.
const LIVE_HOLDER_TIMEOUT: Duration = Duration::from_millis(250);
/// How long to wait for any other holder. The kernel keeps the locks of a killed process until its
/// last write has completed, and udev takes one while it probes a device.
const TRANSIENT_HOLDER_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// What the holder of a claim does, and what it lets others do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// It writes, and admits no other claim.
    Write,
    /// It reads, and admits other readers.
    SharedRead,
    /// It reads, and admits no other claim, as the owner of a read-only pool does.
    ExclusiveRead,
}

/// Why one attempt at a claim failed.
enum Failure {
    /// Another open file has a lock on the node.
    Locked(Node),
    /// The kernel refused `O_EXCL` on a block device.
    Claimed(Node),
    /// The abstract socket name is bound.
    NameBound,
    /// The storage is in use, as the text says.
    InUse(String),
    Other(Error),
}

/// Claims the storage that `uri` names and `id` identifies. Returns the URI with which to open it.
/// The claim lasts as long as that URI, its clones and the devices opened from them.
///
/// # Errors
/// `Busy`, with a message that only describes the holder; or the kernel's error.
pub(crate) fn take(uri: &Uri, id: &DeviceId, mode: Mode) -> Result<Uri> {
    match id {
        DeviceId::Private => Ok(uri.clone().with_claim(Vec::new())),
        DeviceId::Named(name) => retry(name, || claim_name(uri, name, mode)),
        DeviceId::Node(name) => {
            let node = Node::of(uri)?;
            let aliases = aliases::of(&node);
            let claim = NodeClaim { uri, node, aliases, name };
            retry(name, || claim.attempt(mode))
        }
    }
}

fn retry(name: &str, attempt: impl Fn() -> Result<Uri, Failure>) -> Result<Uri> {
    let last_deadline = Deadline::after(TRANSIENT_HOLDER_TIMEOUT);
    let mut next_lookup = Deadline::after(LIVE_HOLDER_TIMEOUT);
    loop {
        let (is_lookup_due, is_last) = (next_lookup.has_expired(), last_deadline.has_expired());
        match attempt() {
            Ok(uri) => return Ok(uri),
            Err(Failure::Other(error)) => return Err(error),
            // Finding the holder reads much of /proc, so it is not done after every attempt.
            Err(failure) if is_lookup_due || is_last => {
                let holder = failure.holder(name);
                if is_last || !holder.may_be_transient {
                    return Err(Error::new(ErrorKind::Busy, holder.description));
                }
                next_lookup = last_deadline;
            }
            Err(_) => {}
        }
        sleep(RETRY_INTERVAL);
    }
}

/// Claims storage that has no file to lock. A name cannot be shared, so a shared reader only checks
/// that it is free.
fn claim_name(uri: &Uri, name: &str, mode: Mode) -> Result<Uri, Failure> {
    let held = match mode {
        Mode::SharedRead if is_bound(name) => return Err(Failure::NameBound),
        Mode::SharedRead => Vec::new(),
        _ => vec![bind(name).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => Failure::NameBound,
            _ => error.into(),
        })?],
    };
    Ok(uri.clone().with_claim(held))
}

fn bind(name: &str) -> io::Result<OwnedFd> {
    Ok(UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)?.into())
}

fn is_bound(name: &str) -> bool {
    let connect = || UnixDatagram::unbound()?.connect_addr(&SocketAddr::from_abstract_name(name)?);
    connect().is_ok()
}

/// The claim on a file or a device node.
struct NodeClaim<'a> {
    uri: &'a Uri,
    node: Node,
    aliases: Vec<Alias>,
    name: &'a str,
}

impl NodeClaim<'_> {
    fn attempt(&self, mode: Mode) -> Result<Uri, Failure> {
        let mut flags = if mode == Mode::Write { OFlags::RDWR } else { OFlags::RDONLY };
        if let Some(given) = self.uri.fd()? {
            // Locks belong to an open file, which the caller's descriptor may share with others.
            // The file is therefore opened again, in the same way.
            let kept = OFlags::RWMODE | OFlags::DIRECT | OFlags::SYNC | OFlags::APPEND;
            flags = fcntl_getfl(given)? & kept;
        }
        let (fd, mode, is_usable) = match self.node.open(flags, mode) {
            Ok(fd) => (fd, mode, true),
            // The backend decides whether this is a read-only device or an error.
            Err(Errno::ACCESS | Errno::PERM | Errno::ROFS | Errno::TXTBSY)
                if mode == Mode::Write && !self.uri.has_fd() =>
            {
                let fd = self.node.open(OFlags::RDONLY, Mode::ExclusiveRead);
                (fd.map_err(|errno| self.node.failure(errno))?, Mode::ExclusiveRead, false)
            }
            Err(errno) => return Err(self.node.failure(errno)),
        };
        self.node.check_not_swap_file()?;
        locks::take(fd.as_fd(), mode, Extent::Whole).map_err(|errno| self.node.failure(errno))?;

        let mut held = Vec::new();
        for alias in &self.aliases {
            held.extend(alias.claim(mode)?);
        }
        if mode != Mode::SharedRead {
            // The locks are the claim. The name only tells others that its holder is alive, and so
            // is not worth waiting for.
            held.extend(bind(self.name).ok());
        }
        // I/O goes through the locked descriptor. The kernel then keeps the locks until the last
        // request has completed, and allows the ioctls that need `O_EXCL`.
        let mut uri = self.uri.clone();
        if is_usable {
            uri = uri.with_fd(fd);
        } else {
            held.push(fd);
        }
        Ok(uri.with_claim(held))
    }
}

struct Holder {
    description: String,
    may_be_transient: bool,
}

impl Failure {
    /// Finds out who is using the storage whose abstract socket name is `name`.
    fn holder(self, name: &str) -> Holder {
        let lasting = |description| Holder { description, may_be_transient: false };
        let unknown = |description| Holder { description, may_be_transient: !is_bound(name) };
        match self {
            Self::Locked(node) => match locks::holder(&node) {
                Some(process) => Holder {
                    may_be_transient: process.name.contains("udev"),
                    description: format!("{node} is locked by {process}"),
                },
                None => unknown(format!("{node} is locked by another process")),
            },
            Self::Claimed(node) => {
                let family = node.with_disk_or_partitions();
                let locker = |node| Some(format!("{node} is locked by {}", locks::holder(node)?));
                if let Some(description) = family.iter().find_map(Node::kernel_user) {
                    return lasting(description);
                }
                let opener = |node: &Node| usage::opener_of("/".as_ref(), &node.path);
                let process =
                    family.iter().find_map(locker).or_else(|| family.iter().find_map(opener));
                unknown(process.unwrap_or_else(|| {
                    format!("{node} is mounted in a container or claimed by the kernel")
                }))
            }
            Self::NameBound => lasting(match process_bound_to(name) {
                Some(process) => format!("{process} has claimed it"),
                None => "another process has claimed it".to_owned(),
            }),
            Self::InUse(description) => lasting(description),
            Self::Other(error) => lasting(error.to_string()),
        }
    }
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

/// Looks up the socket's inode in `/proc/net/unix`, and then the process that has it open.
fn process_bound_to(name: &str) -> Option<Process> {
    let (table, suffix) = (fs::read("/proc/net/unix").ok()?, format!(" @{name}"));
    let table = String::from_utf8_lossy(&table);
    let inode = table.lines().find(|line| line.ends_with(&suffix))?.split_whitespace().nth(6)?;
    Process::with_open("/".as_ref(), format!("socket:[{inode}]").as_ref())
}
