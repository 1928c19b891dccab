//! What a regular file's file system can do, found out without changing the file.

use std::os::fd::OwnedFd;

use linux_raw_sys::general::{EXT4_SUPER_MAGIC, TMPFS_MAGIC, XFS_SUPER_MAGIC};
use rustix::fs::{self, Dev, major, minor};

/// The file systems that can neither punch a hole nor zero a range.
const WITHOUT_HOLE_PUNCHING: &[&str] = &[
    "9p", "afs", "ecryptfs", "exfat", "hfs", "hfsplus", "jffs2", "jfs", "minix", "msdos", "nilfs2",
    "ramfs", "reiserfs", "ubifs", "udf", "vboxsf", "vfat",
];

fn magic(fd: &OwnedFd) -> Option<u32> {
    fs::fstatfs(fd).ok().map(|system| system.f_type as u32)
}

/// Whether the file is on a file system that is known to support IOPOLL.
pub(super) fn supports_iopoll(fd: &OwnedFd) -> bool {
    matches!(magic(fd), Some(EXT4_SUPER_MAGIC | XFS_SUPER_MAGIC))
}

pub(super) fn is_tmpfs(fd: &OwnedFd) -> bool {
    magic(fd) == Some(TMPFS_MAGIC)
}

/// Whether the file system with this device number is known to be unable to punch holes.
///
/// A trial punch would change the file's times, even past its end. `statfs` would not do either: it
/// does not give the version of NFS, and on 9p it gives the type of the server's file system.
pub(super) fn lacks_hole_punching(device: Dev) -> bool {
    let mounts = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let number = format!("{}:{}", major(device), minor(device));
    String::from_utf8_lossy(&mounts)
        .lines()
        .find(|mount| mount.split(' ').nth(2) == Some(&number))
        .is_some_and(mount_lacks_hole_punching)
}

/// `mount` is a line of mountinfo, which ends with "- TYPE SOURCE OPTIONS".
fn mount_lacks_hole_punching(mount: &str) -> bool {
    let mut fields = mount.split(' ').skip_while(|field| *field != "-").skip(1);
    let (kind, options) = (fields.next().unwrap_or(""), fields.nth(1).unwrap_or(""));
    if matches!(kind, "nfs" | "nfs4") {
        // DEALLOCATE came with NFS 4.2.
        return !options.split(',').any(|option| option == "vers=4.2");
    }
    WITHOUT_HOLE_PUNCHING.contains(&kind)
}

#[test]
fn hole_punching_depends_on_the_type_and_the_nfs_version() {
    for (tail, lacks) in [
        ("- ext4 /dev/sda1 rw", false),
        ("shared:1 - vfat /dev/sda1 rw", true),
        ("- nfs host:/a rw,vers=3", true),
        ("- nfs4 host:/a rw,vers=4.1,hard", true),
        ("- nfs4 host:/a rw,vers=4.2,hard", false),
        ("", false),
    ] {
        assert_eq!(mount_lacks_hole_punching(&format!("36 35 0:50 / /mnt rw {tail}")), lacks);
    }
}
