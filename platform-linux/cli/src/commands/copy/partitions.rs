//! Makes the kernel read the partition table that a copy has written to one of its disks.
#![allow(unsafe_code, reason = "borrows a descriptor by its number, and makes an ioctl")]

use std::fs::{self, File};
use std::os::fd::{BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use blkring::{Context, Device, Error, ErrorKind, Result, Uri, Value};
use rustix::fs::{major, minor};
use rustix::io::Errno;
use rustix::ioctl::{NoArg, Opcode, ioctl, opcode};

use crate::output;

/// `_IO(0x12, 95)` in `linux/fs.h`.
const BLKRRPART: Opcode = opcode::none(0x12, 95);
/// How long to retry on a busy disk. udev opens a disk and its partitions briefly to probe them.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// A whole disk of the kernel's.
pub(super) struct Disk {
    node: PathBuf,
    sysfs: PathBuf,
    /// A duplicate of the device's descriptor, if that is the block device's. While one descriptor
    /// has a disk open with `O_EXCL`, the kernel refuses a scan through any other, and io_uring may
    /// keep the device's descriptor open for a moment after the device is closed.
    fd: Option<OwnedFd>,
}

impl Disk {
    /// The disk that `device`, opened from `uri`, is, if it is one.
    pub(super) fn of(uri: &Uri, device: &Device) -> Option<Self> {
        let (node, sysfs) = paths_of(uri)?;
        let fd = match device.property("fd") {
            Some(Value::Number(number)) if uri.scheme() == "file" => {
                // SAFETY: the property is the number of a descriptor that `device` keeps open.
                unsafe { BorrowedFd::borrow_raw(number as RawFd) }.try_clone_to_owned().ok()
            }
            _ => None,
        };
        Some(Self { node, sysfs, fd })
    }

    /// Has the partitions read again, or warns that they have not been. The device must be closed,
    /// because its claim keeps the partitions open.
    pub(super) fn reread_partitions(self) {
        let fd = self.fd.map_or_else(|| File::open(&self.node).map(OwnedFd::from), Ok);
        if let Err(error) = fd.context("cannot open it").and_then(|fd| scan(&fd, &self.sysfs)) {
            let node = self.node.display();
            output::warn(format_args!(
                "the kernel has not reread the partitions of {node}: {error}; \
                 run `partx --update {node}` as root once the disk is not in use"
            ));
        }
    }
}

/// The block device node and the sysfs directory of the disk that `uri` names, if it names one.
fn paths_of(uri: &Uri) -> Option<(PathBuf, PathBuf)> {
    let metadata = uri.path().metadata().ok()?;
    let number = format!("{}:{}", major(metadata.rdev()), minor(metadata.rdev()));
    match uri.scheme() {
        "file" if metadata.file_type().is_block_device() => {
            let sysfs = Path::new("/sys/dev/block").join(number);
            (!sysfs.join("partition").exists()).then(|| (uri.path().into(), sysfs))
        }
        // The character device ng0n1 and the block device nvme0n1 are the same namespace.
        "nvme-uring" => {
            let link = Path::new("/sys/dev/char").join(number).read_link().ok()?;
            let name = format!("nvme{}", link.file_name()?.to_str()?.strip_prefix("ng")?);
            let sysfs = Path::new("/sys/class/block").join(&name);
            sysfs.exists().then(|| (Path::new("/dev").join(name), sysfs))
        }
        _ => None,
    }
}

fn scan(disk: &OwnedFd, sysfs: &Path) -> Result<()> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    loop {
        // SAFETY: BLKRRPART takes no argument, and accesses none of the process's memory.
        let outcome = unsafe { ioctl(disk, NoArg::<BLKRRPART>::new()) };
        match outcome {
            Err(Errno::BUSY) if Instant::now() < deadline => std::thread::sleep(RETRY_INTERVAL),
            // The kernel never scans some disks, such as device-mapper's. They have partitions only
            // if a program has added them.
            Err(Errno::INVAL) if !has_partitions(sysfs) => return Ok(()),
            Err(Errno::INVAL) => {
                return Err(Error::new(ErrorKind::Unsupported, "it does not scan this disk"));
            }
            outcome => return Ok(outcome?),
        }
    }
}

fn has_partitions(sysfs: &Path) -> bool {
    let mut entries = fs::read_dir(sysfs).into_iter().flatten().flatten();
    entries.any(|entry| entry.path().join("partition").exists())
}
