//! The other nodes through which the same bytes can be reached.
//!
//! Nodes form a tree. A partition is a range of its disk, a loop device is a range of its backing
//! file, and an NVMe character device is all of its block device. The aliases of a node are those in
//! its tree whose ranges overlap its own.

use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{OFlags, stat};
use rustix::io::Errno;

use super::locks::{self, Extent};
use super::loop_device::{self, LoopDevice};
use super::node::{Node, NodeId};
use super::{Failure, Mode};
use crate::sys::sysfs::read;

const EVERYTHING: Range<u64> = 0..u64::MAX;
/// The unit of a partition's `start` and `size` in sysfs.
const SECTOR_BYTES: u64 = 512;

pub(super) struct Alias {
    node: Node,
    /// How much of the alias is being claimed.
    extent: Extent,
    /// Whether to open it with `O_EXCL`. That covers a disk together with its partitions, so only
    /// one of them can have it.
    needs_o_excl: bool,
    /// Whether it is a loop device on top of the claimed node or beside it.
    is_other_loop_device: bool,
}

pub(super) fn of(target: &Node) -> Vec<Alias> {
    let loops = loop_device::all();
    let (mut ancestors, mut claimed) = (vec![target.clone()], EVERYTHING);
    let is_among = |nodes: &[Node], node: &Node| nodes.iter().any(|it| it.id == node.id);
    let mut root = target.clone();
    while let Some((parent, range)) = parent_of(&root, &loops)
        && !is_among(&ancestors, &parent)
    {
        claimed = within(&range, &claimed);
        ancestors.push(parent.clone());
        root = parent;
    }

    let (mut aliases, mut visited) = (Vec::new(), Vec::new());
    let mut pending = vec![(root, EVERYTHING)];
    while let Some((node, range)) = pending.pop() {
        if range.end <= claimed.start || claimed.end <= range.start || is_among(&visited, &node) {
            continue;
        }
        visited.push(node.clone());
        let children = children_of(&node, &loops).into_iter();
        pending.extend(children.map(|(child, part)| (child, within(&range, &part))));
        let (is_target, is_ancestor) = (node.id == target.id, is_among(&ancestors, &node));
        if is_target && !is_second_inode(&node, target) {
            continue;
        }
        let is_inside = claimed.start <= range.start && range.end <= claimed.end;
        let stands_for_its_disk = match node.disk() {
            Some(_) => is_ancestor,
            None => !node.partitions().iter().any(|partition| is_among(&ancestors, partition)),
        };
        aliases.push(Alias {
            extent: if is_inside { Extent::Whole } else { Extent::Part },
            needs_o_excl: node.is_block_device() && stands_for_its_disk && !is_target,
            is_other_loop_device: !is_ancestor && loops.iter().any(|it| it.node.id == node.id),
            node,
        });
    }
    aliases
}

/// Whether the node in /dev of the target's device is another inode than the target, as it is if the
/// target was made with `mknod`. Locks belong to an inode.
fn is_second_inode(node: &Node, target: &Node) -> bool {
    let inode = |node: &Node| stat(&node.path).ok().map(|status| (status.st_dev, status.st_ino));
    inode(node) != inode(target)
}

/// Converts a range that is relative to the start of `outer`, and limits it to `outer`.
fn within(outer: &Range<u64>, inner: &Range<u64>) -> Range<u64> {
    let convert = |offset| outer.start.saturating_add(offset).min(outer.end);
    convert(inner.start)..convert(inner.end)
}

/// The node of which this one is a range, and that range.
fn parent_of(node: &Node, loops: &[LoopDevice]) -> Option<(Node, Range<u64>)> {
    if let Some(device) = loops.iter().find(|device| device.node.id == node.id) {
        return Some((device.backing.clone(), device.range.clone()));
    }
    if let Some(disk) = node.disk() {
        return Some((disk, partition_range(node)));
    }
    Some((nvme_twin(node, "ng", "nvme", NodeId::Block)?, EVERYTHING))
}

fn children_of(node: &Node, loops: &[LoopDevice]) -> Vec<(Node, Range<u64>)> {
    let partitions = node.partitions().into_iter().map(|it| (it.clone(), partition_range(&it)));
    let loops = loops.iter().filter(|device| device.backing.id == node.id);
    partitions
        .chain(loops.map(|device| (device.node.clone(), device.range.clone())))
        .chain(nvme_twin(node, "nvme", "ng", NodeId::Character).map(|twin| (twin, EVERYTHING)))
        .collect()
}

fn partition_range(partition: &Node) -> Range<u64> {
    let bytes = |name| {
        let sectors: u64 = read(&partition.sysfs()?.join(name))?.parse().ok()?;
        sectors.checked_mul(SECTOR_BYTES)
    };
    let range = bytes("start").zip(bytes("size"));
    range.map_or(EVERYTHING, |(start, len)| start..start.saturating_add(len))
}

/// The other device of an NVMe namespace. ng0n1 and nvme0n1 are side by side in sysfs.
fn nvme_twin(
    node: &Node,
    prefix: &str,
    twin_prefix: &str,
    id: fn(rustix::fs::Dev) -> NodeId,
) -> Option<Node> {
    let directory = node.sysfs()?;
    let numbers = directory.file_name()?.to_str()?.strip_prefix(prefix)?;
    Node::from_sysfs(&directory.with_file_name(format!("{twin_prefix}{numbers}")), id)
}

impl Alias {
    /// Extends a claim to this alias. Returns `None` if it cannot be opened and shows no user.
    pub(super) fn claim(&self, mode: Mode) -> Result<Option<OwnedFd>, Failure> {
        let node = &self.node;
        node.check_not_swap_file()?;
        // Closing a device that was open for writing would make udev probe it again.
        let opened = match self.needs_o_excl {
            true => node.open(OFlags::RDONLY, mode),
            false => node.open_shared(OFlags::RDONLY),
        };
        match opened {
            Ok(fd) => match locks::take(fd.as_fd(), mode, self.extent) {
                Ok(()) => Ok(Some(fd)),
                Err(errno) => Err(node.failure(errno)),
            },
            Err(errno @ (Errno::BUSY | Errno::MFILE | Errno::NFILE)) => Err(node.failure(errno)),
            Err(_) => self.check_unopened().map(|()| None),
        }
    }

    /// Looks for users of an alias that this process may not open, or that is missing from /dev.
    fn check_unopened(&self) -> Result<(), Failure> {
        let node = &self.node;
        let family = if self.needs_o_excl { node.with_disk_or_partitions() } else { Vec::new() };
        let user = family.iter().find_map(Node::kernel_user).or_else(|| {
            // It may be mounted in another namespace, and attaching it shows an intent to use it.
            self.is_other_loop_device.then(|| format!("it backs the loop device {node}"))
        });
        user.map_or(Ok(()), |description| Err(Failure::InUse(description)))
    }
}
