//! A regular file or a device node through which storage can be reached.

use std::fmt;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{self, Dev, FileType, OFlags, Stat, major, makedev, minor};
use rustix::io::Errno;

use super::{Failure, Mode, id};
use crate::sys::sysfs::{names_in, read};
use crate::sys::usage;
use crate::{Result, Uri};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NodeId {
    File { device: Dev, inode: u64 },
    Block(Dev),
    Character(Dev),
}

impl NodeId {
    pub(super) fn of(status: &Stat) -> Self {
        match FileType::from_raw_mode(status.st_mode) {
            FileType::BlockDevice => Self::Block(status.st_rdev),
            FileType::CharacterDevice => Self::Character(status.st_rdev),
            _ => Self::File { device: status.st_dev, inode: status.st_ino },
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub(super) id: NodeId,
    pub(super) path: PathBuf,
}

impl Node {
    /// The node of a URI's path, or of its descriptor for as long as the URI lives.
    pub(super) fn of(uri: &Uri) -> Result<Self> {
        let path =
            uri.raw_fd().map_or(uri.path().into(), |fd| format!("/proc/self/fd/{fd}").into());
        Ok(Self { id: NodeId::of(&id::status_of(uri)?), path })
    }

    /// The node in /dev of the device whose sysfs directory is given. It may not exist.
    pub(super) fn from_sysfs(directory: &Path, id: fn(Dev) -> NodeId) -> Option<Self> {
        let number = read(&directory.join("dev"))?;
        let (major, minor) = number.split_once(':')?;
        // sysfs writes "!" for the "/" in a name such as cciss/c0d0.
        let name = directory.file_name()?.to_str()?.replace('!', "/");
        let id = id(makedev(major.parse().ok()?, minor.parse().ok()?));
        Some(Self { id, path: Path::new("/dev").join(name) })
    }

    /// The device's directory in sysfs, with no link in its path.
    pub(super) fn sysfs(&self) -> Option<PathBuf> {
        let (class, number) = match self.id {
            NodeId::File { .. } => return None,
            NodeId::Block(number) => ("block", number),
            NodeId::Character(number) => ("char", number),
        };
        std::fs::canonicalize(format!("/sys/dev/{class}/{}:{}", major(number), minor(number))).ok()
    }

    pub(super) fn is_block_device(&self) -> bool {
        matches!(self.id, NodeId::Block(_))
    }

    /// The whole disk, if this is a partition.
    pub(super) fn disk(&self) -> Option<Self> {
        let directory = self.sysfs().filter(|directory| directory.join("partition").exists())?;
        Self::from_sysfs(directory.parent()?, NodeId::Block)
    }

    pub(super) fn partitions(&self) -> Vec<Self> {
        let Some(disk) = self.sysfs() else { return Vec::new() };
        let children = names_in(&disk).into_iter().map(|name| disk.join(name));
        let partitions = children.filter(|child| child.join("partition").exists());
        partitions.filter_map(|child| Self::from_sysfs(&child, NodeId::Block)).collect()
    }

    /// The block devices whose holders make an `O_EXCL` open of this one fail.
    pub(super) fn with_disk_or_partitions(&self) -> Vec<Self> {
        [self.clone()].into_iter().chain(self.disk()).chain(self.partitions()).collect()
    }

    /// Opens the node. On a block device, `O_EXCL` fails while the kernel or another process holds
    /// it, in any mount namespace, and then keeps them out. Only one open can have that, so a shared
    /// reader gives it up at once.
    pub(super) fn open(&self, flags: OFlags, mode: Mode) -> Result<OwnedFd, Errno> {
        if !self.is_block_device() {
            return self.open_shared(flags);
        }
        let fd = self.open_shared(flags | OFlags::EXCL)?;
        if mode == Mode::SharedRead { self.open_shared(flags) } else { Ok(fd) }
    }

    /// Opens the node without claiming it. Fails with `ENOENT` if the path names something else.
    pub(super) fn open_shared(&self, mut flags: OFlags) -> Result<OwnedFd, Errno> {
        let check =
            |status| if NodeId::of(&status) == self.id { Ok(()) } else { Err(Errno::NOENT) };
        // Opening a pipe or a terminal can block or have side effects, so check the type first.
        // O_NONBLOCK keeps `open` from blocking if one replaces the file after the check.
        check(fs::stat(&self.path)?)?;
        flags.set(OFlags::NONBLOCK, !self.is_block_device());
        let fd = fs::open(&self.path, flags | OFlags::CLOEXEC | OFlags::NOCTTY, fs::Mode::empty())?;
        check(fs::fstat(&fd)?).map(|()| fd)
    }

    /// Interprets the error of opening or locking the node.
    pub(super) fn failure(&self, errno: Errno) -> Failure {
        match errno {
            Errno::BUSY => Failure::Claimed(self.clone()),
            Errno::AGAIN => Failure::Locked(self.clone()),
            _ => errno.into(),
        }
    }

    /// Describes the holder, swap area or mount that uses a block device, if any.
    pub(super) fn kernel_user(&self) -> Option<String> {
        let directory = self.sysfs().filter(|_| self.is_block_device())?;
        usage::kernel_user_of("/".as_ref(), directory.file_name()?.to_str()?, &directory)
    }

    /// Refuses a regular file that is active swap space. No lock shows that.
    pub(super) fn check_not_swap_file(&self) -> Result<(), Failure> {
        let is_this = |path: &PathBuf| fs::stat(path).is_ok_and(|it| NodeId::of(&it) == self.id);
        if !self.is_block_device() && usage::swap_areas("/".as_ref()).iter().any(is_this) {
            return Err(Failure::InUse(format!("{self} is active swap space")));
        }
        Ok(())
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}
