//! The file locks of a claim. Linux has two independent kinds, and a claim takes both: `flock`, and
//! byte-range locks, of which POSIX and OFD locks are two forms.
//!
//! The byte ranges follow QEMU's protocol (`block/file-posix.c`). A process read-locks byte
//! 100 + N if it uses permission N, and byte 200 + N if it does not share that permission. It then
//! tests whether anyone else holds a byte that conflicts.

#![allow(unsafe_code, reason = "calls fcntl with libc, because rustix has no OFD locks")]

use std::fs;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use libc::{F_RDLCK, F_UNLCK, F_WRLCK, c_int};
use rustix::fs::{FlockOperation, OFlags, fcntl_getfl, flock, fstatfs, major, minor};
use rustix::io::Errno;

use super::Mode;
use super::node::Node;
use crate::sys::sysfs::read;
use crate::sys::usage::Process;

const USES_READ: u32 = 100;
const USES_WRITE: u32 = 101;
const USES_RESIZE: u32 = 103;
const DENIES_READ: u32 = 200;
const DENIES_WRITE: u32 = 201;
const DENIES_RESIZE: u32 = 203;
/// As the end of a range, the end of the file however far it grows.
const END: u32 = u32::MAX;
/// The bytes to which QEMU gives no meaning.
const OTHER_BYTES: [Range<u32>; 3] = [0..100, 105..200, 205..END];

/// The magic numbers of the SMB client's file systems.
const SMB_FILE_SYSTEMS: [u32; 2] = [0xff53_4d42, 0xfe53_4d42];

/// How much of a file the holder of a claim uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    Whole,
    /// Only a part, such as one partition of a disk. Claims on the other parts are admitted, and
    /// users of the whole file are not.
    Part,
}

/// Takes the locks, which last until the open file is closed. Fails with `EAGAIN` on a conflict.
pub(super) fn take(fd: BorrowedFd<'_>, mode: Mode, extent: Extent) -> Result<(), Errno> {
    lock_file(fd, mode != Mode::SharedRead && extent == Extent::Whole)?;
    // SMB turns `flock` into a lock of every byte, with which further locks would conflict.
    if fstatfs(fd).is_ok_and(|status| SMB_FILE_SYSTEMS.contains(&(status.f_type as u32))) {
        return Ok(());
    }
    match lock_bytes(fd, mode, extent) {
        // No other program can have a kind of lock that the file system lacks.
        Err(Errno::NOSYS | Errno::OPNOTSUPP | Errno::INVAL) => Ok(()),
        outcome => outcome,
    }
}

fn lock_file(fd: BorrowedFd<'_>, is_exclusive: bool) -> Result<(), Errno> {
    let shared = || flock(fd, FlockOperation::NonBlockingLockShared);
    if !is_exclusive {
        return shared();
    }
    match flock(fd, FlockOperation::NonBlockingLockExclusive) {
        // NFS gives an exclusive lock only to a writer.
        Err(Errno::BADF) => shared(),
        outcome => outcome,
    }
}

fn lock_bytes(fd: BorrowedFd<'_>, mode: Mode, extent: Extent) -> Result<(), Errno> {
    let access = fcntl_getfl(fd)? & OFlags::RWMODE;
    let used: &[u32] = match (extent, mode) {
        (Extent::Part, _) => &[],
        (Extent::Whole, Mode::Write) => &[USES_READ, USES_WRITE, USES_RESIZE],
        (Extent::Whole, _) => &[USES_READ],
    };
    // A read lock needs a descriptor that can read, and a write lock one that can write.
    let kind = if access == OFlags::WRONLY { F_WRLCK } else { F_RDLCK };
    for &byte in used.iter().chain(&[DENIES_WRITE, DENIES_RESIZE]) {
        fcntl(fd, libc::F_OFD_SETLK, kind, byte..byte + 1)?;
    }
    if mode == Mode::Write && access != OFlags::RDONLY {
        // These show the claim to a program that takes a read lock of the whole file.
        for range in OTHER_BYTES {
            fcntl(fd, libc::F_OFD_SETLK, F_WRLCK, range)?;
        }
    }
    if has_conflict(fd, mode, extent)? { Err(Errno::AGAIN) } else { Ok(()) }
}

fn has_conflict(fd: BorrowedFd<'_>, mode: Mode, extent: Extent) -> Result<bool, Errno> {
    // Finds a lock of another open file that would conflict with one of `kind`.
    let find = |kind, range| {
        let lock = fcntl(fd, libc::F_OFD_GETLK, kind, range)?;
        Ok::<_, Errno>((c_int::from(lock.l_type) != F_UNLCK).then_some(lock))
    };
    if mode == Mode::Write {
        return Ok(match extent {
            // QEMU's tools share every permission even of a backing file that they depend on, so a
            // reader is a conflict whatever it shares.
            Extent::Whole => find(F_WRLCK, 0..END)?.is_some(),
            // The bytes between these two ranges are held by the claims on other parts.
            Extent::Part => {
                find(F_WRLCK, 0..DENIES_WRITE)?.or(find(F_WRLCK, DENIES_RESIZE + 1..END)?).is_some()
            }
        });
    }
    for byte in [USES_WRITE, USES_RESIZE, DENIES_READ] {
        // A read lock that starts before QEMU's bytes belongs to an ordinary reader.
        if find(F_WRLCK, byte..byte + 1)?.is_some_and(|lock| lock.l_start >= USES_READ as _) {
            return Ok(true);
        }
    }
    Ok(find(F_RDLCK, 0..END)?.is_some())
}

fn fcntl(
    fd: BorrowedFd<'_>,
    command: c_int,
    kind: c_int,
    range: Range<u32>,
) -> Result<libc::flock, Errno> {
    // SAFETY: `flock` has only integer fields, for which zero is valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_whence) = (kind as _, libc::SEEK_SET as _);
    lock.l_start = range.start as _;
    lock.l_len = if range.end == END { 0 } else { range.len() as _ };
    // SAFETY: both OFD commands take a pointer to one `flock`, and use it only during the call.
    if unsafe { libc::fcntl(fd.as_raw_fd(), command, &raw mut lock) } == 0 {
        return Ok(lock);
    }
    match Errno::from_io_error(&std::io::Error::last_os_error()) {
        // POSIX allows either errno for a conflict.
        Some(Errno::ACCESS) => Err(Errno::AGAIN),
        errno => Err(errno.unwrap_or(Errno::IO)),
    }
}

/// A live process that has a lock of any kind on the node.
pub(super) fn holder(node: &Node) -> Option<Process> {
    let (root, file) = (Path::new("/"), node.path.metadata().ok()?);
    let inode = format!(":{} ", file.ino());
    let has_lock = |process: &Path, fd: &str| {
        let info = read(&process.join("fdinfo").join(fd)).unwrap_or_default();
        // On Btrfs and overlayfs, the device in that line is not the one that `stat` reports.
        info.lines().any(|line| line.starts_with("lock:") && line.contains(&inode))
            && process.join("fd").join(fd).metadata().is_ok_and(|it| it.dev() == file.dev())
    };
    Process::with_descriptor(root, has_lock).or_else(|| {
        // This table also shows other users' processes, but has no process for an OFD lock.
        let key = format!(" {:02x}:{:02x}{inode}", major(file.dev()), minor(file.dev()));
        let table = fs::read_to_string("/proc/locks").ok()?;
        // A line with an arrow is a process that is waiting for a lock.
        table.lines().filter(|line| !line.contains("->")).find_map(|line| {
            let id = line.split_once(&key)?.0.rsplit(' ').next()?;
            // A process that is exiting has no command line any more.
            read(&Path::new("/proc").join(id).join("cmdline")).filter(|text| !text.is_empty())?;
            Some(Process::new(root, id))
        })
    })
}
