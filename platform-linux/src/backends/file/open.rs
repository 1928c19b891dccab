//! Opens the file or block device that a URI names, and sets its status flags.

use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::{Geometry, OpenFile, ioctl};
use crate::{Error, ErrorKind, Result, Uri};

pub(super) fn from_uri(uri: &Uri) -> Result<OpenFile> {
    let (direct, can_grow) = (uri.switch("direct")?, uri.switch("can-grow")?.unwrap_or(false));
    let timeout = uri.get("timeout").map(|_| uri.timeout()).transpose()?;
    let fd = match uri.fd()? {
        Some(fd) => fd,
        None => open_path(uri.path(), uri.read_only()?)?,
    };
    let is_block_device = is_block_device(&fs::fstat(&fd)?)?;
    let original_flags = fs::fcntl_getfl(&fd)?;
    if original_flags.intersects(OFlags::APPEND | OFlags::PATH) {
        let message = "a descriptor with O_APPEND or O_PATH cannot be written at an offset";
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    // With O_NONBLOCK, io_uring would fail a read with EAGAIN unless its data was cached.
    let mut flags = original_flags - OFlags::NONBLOCK;
    flags.set(OFlags::DIRECT, direct.unwrap_or(original_flags.contains(OFlags::DIRECT)));
    // Zoned devices need O_DIRECT: the page cache writes back in any order, and does not notice a
    // change of a zone's state.
    if is_block_device && ioctl::zone_bytes(&fd) != 0 {
        flags |= OFlags::DIRECT;
    }
    if flags != original_flags {
        fs::fcntl_setfl(&fd, flags).map_err(|errno| match errno {
            Errno::INVAL => Error::from(errno).context("its file system does not support O_DIRECT"),
            _ => errno.into(),
        })?;
    }
    let mut geometry = Geometry::of(&fd, is_block_device, flags.contains(OFlags::DIRECT))?;
    let limits = &mut geometry.limits;
    limits.read_only |= uri.read_only()? || !flags.intersects(OFlags::RDWR | OFlags::WRONLY);
    limits.can_grow = can_grow && !is_block_device;
    Ok(OpenFile::new(fd, geometry, timeout))
}

/// Opens the file behind `fd` again, without O_DIRECT. Clearing the flag on `fd` itself would also
/// affect the requests of every queue.
pub(super) fn buffered(fd: &OwnedFd) -> Result<std::fs::File> {
    let flags = fs::fcntl_getfl(fd)? & (OFlags::RWMODE | OFlags::SYNC) | OFlags::CLOEXEC;
    let path = format!("/proc/self/fd/{}", fd.as_raw_fd());
    match fs::open(&path, flags, Mode::empty()) {
        Ok(fd) => Ok(fd.into()),
        Err(errno) => Err(Error::from(errno).context(format_args!("cannot open {path}"))),
    }
}

/// Returns true for a block device and false for a regular file, and fails for any other type.
fn is_block_device(status: &fs::Stat) -> Result<bool> {
    let what = match FileType::from_raw_mode(status.st_mode) {
        FileType::RegularFile => return Ok(false),
        FileType::BlockDevice => return Ok(true),
        FileType::Directory => "a directory",
        FileType::Fifo => "a pipe",
        FileType::Socket => {
            let forms = "vhost-user:PATH, nbd+unix:///?socket=PATH or, for a pool, server:PATH";
            let message = format!("it is a socket; name its protocol, as in {forms}");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        FileType::CharacterDevice => "a character device",
        _ => "of an unknown type",
    };
    let message = format!("it is {what}, not a regular file or a block device");
    Err(Error::new(ErrorKind::InvalidInput, message))
}

fn open_path(path: &Path, read_only: bool) -> Result<OwnedFd> {
    // Opening a pipe or a character device can block or have side effects, so check the type first.
    // O_NONBLOCK keeps `open` from blocking if one replaces the file after the check.
    let is_block_device = is_block_device(&fs::stat(path)?)?;
    let mut flags = OFlags::CLOEXEC | OFlags::NOCTTY;
    flags.set(OFlags::NONBLOCK, !is_block_device);
    let open = |access| fs::open(path, flags | access, Mode::empty());
    if read_only {
        return Ok(open(OFlags::RDONLY)?);
    }
    open(OFlags::RDWR).or_else(|errno| match errno {
        Errno::ACCESS | Errno::PERM | Errno::ROFS | Errno::TXTBSY => match open(OFlags::RDONLY) {
            Ok(fd) if is_block_device && ioctl::is_read_only(&fd) => Ok(fd),
            Ok(_) => Err(Error::from(errno).hint("it can be opened with read-only=on")),
            Err(_) => Err(errno.into()),
        },
        _ => Err(errno.into()),
    })
}
