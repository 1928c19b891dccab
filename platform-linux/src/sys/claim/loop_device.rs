//! Lists the loop devices, and the part of a file or block device that each one maps.

#![allow(unsafe_code, reason = "calls the LOOP_GET_STATUS64 ioctl")]

use std::ffi::OsStr;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{OFlags, stat};

use super::node::{Node, NodeId};
use crate::sys::sysfs::{names_in, read};

const LOOP_GET_STATUS64: u16 = 0x4c05;

/// A loop device that has a backing file.
pub(super) struct LoopDevice {
    pub(super) node: Node,
    pub(super) backing: Node,
    /// The bytes of `backing` that the device maps.
    pub(super) range: Range<u64>,
}

pub(super) fn all() -> Vec<LoopDevice> {
    let disks = Path::new("/sys/block");
    let names = names_in(disks).into_iter().filter(|name| name.starts_with("loop"));
    names.filter_map(|name| describe(&disks.join(name))).collect()
}

fn describe(directory: &Path) -> Option<LoopDevice> {
    let line = std::fs::read(directory.join("loop/backing_file")).ok()?;
    let path = Path::new(OsStr::from_bytes(line.strip_suffix(b"\n")?));
    let node = Node::from_sysfs(directory, NodeId::Block)?;
    // The path is wrong if that link was removed, or is in another mount namespace. The ioctl is
    // always right, but needs access to the device.
    let id = backing_id(&node).or_else(|| Some(NodeId::of(&stat(path).ok()?)))?;
    let number = |name| read(&directory.join(name))?.parse::<u64>().ok();
    let start = number("loop/offset")?;
    let end = match number("loop/sizelimit")? {
        0 => u64::MAX,
        len => start.saturating_add(len),
    };
    Some(LoopDevice { node, backing: Node { id, path: path.into() }, range: start..end })
}

fn backing_id(node: &Node) -> Option<NodeId> {
    let fd = node.open_shared(OFlags::RDONLY).ok()?;
    let mut loop_info64 = [0_u64; 29];
    // SAFETY: the ioctl writes one `struct loop_info64`, which has the array's 232 bytes.
    let status =
        unsafe { libc::ioctl(fd.as_raw_fd(), LOOP_GET_STATUS64.into(), loop_info64.as_mut_ptr()) };
    (status == 0).then_some(match loop_info64 {
        [device, inode, 0, ..] => NodeId::File { device, inode },
        [_, _, block_device, ..] => NodeId::Block(block_device),
    })
}
