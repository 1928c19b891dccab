//! Flushes that never succeed after a writeback error.
//!
//! Linux reports a writeback error to one call on each open file description, and marks the pages
//! clean, so the next `fdatasync` succeeds although the data is lost. All queues of a device share
//! one description. Their flushes therefore take turns here, and the first error is kept.
//!
//! Flushes cannot go through a ring. The one that took the error would keep it in its CQE until its
//! own queue was polled, and meanwhile another queue would report success.

#![allow(unsafe_code, reason = "`sync_file_range` has no safe wrapper")]

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::fs::{self, Mode, OFlags};
use rustix::io::{self, Errno, retry_on_intr};

use crate::sys::os_error;
use crate::sys::sync::lock;
use crate::{ErrorKind, RequestError, Status};

const EARLIER_FAILURE: RequestError = RequestError::new(
    ErrorKind::Io,
    &"an earlier flush failed, so completed writes may be lost; open the device again and repeat them",
);

/// The number of `fdatasync` calls that had begun when a flush was requested. Any later call covers
/// that flush.
#[derive(Clone, Copy)]
pub(super) struct FlushEpoch(u64);

/// The flush state that all queues of a device share.
pub(super) struct Flusher {
    /// The first error. The lock is held from the start of a sync until its result is stored.
    failure: Mutex<Option<Errno>>,
    syncs_begun: AtomicU64,
    /// A second description of the file, which gets its own report of each writeback error. The
    /// first one's report may go elsewhere: to a plain write on NFS or with O_DSYNC, or to an
    /// `fsync` by a program that shares the descriptor. It is `None` if /proc cannot supply one.
    error_monitor: Option<OwnedFd>,
}

impl Flusher {
    pub(super) fn new(fd: &OwnedFd, is_read_only: bool) -> Self {
        let path = format!("/proc/self/fd/{}", fd.as_raw_fd());
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let error_monitor =
            if is_read_only { None } else { fs::open(path, flags, Mode::empty()).ok() };
        Self { failure: Mutex::new(None), syncs_begun: AtomicU64::new(0), error_monitor }
    }

    pub(super) fn epoch(&self) -> FlushEpoch {
        FlushEpoch(self.syncs_begun.load(Ordering::SeqCst))
    }

    /// Makes durable the writes to `fd` that had completed at `epoch`. Flushes that have waited for
    /// their turn together share one system call.
    pub(super) fn flush(&self, fd: &OwnedFd, epoch: FlushEpoch) -> Result<(), RequestError> {
        let mut failure = lock(&self.failure);
        if let Some(errno) = *failure {
            return Err(EARLIER_FAILURE.with_status(Status::Errno(errno.raw_os_error() as u16)));
        }
        if self.epoch().0 != epoch.0 {
            return Ok(());
        }
        self.syncs_begun.fetch_add(1, Ordering::SeqCst);
        let result = retry_on_intr(|| fs::fdatasync(fd))
            .and_then(|()| self.error_monitor.as_ref().map_or(Ok(()), take_writeback_error));
        *failure = result.err();
        drop(failure);
        result.map_err(|errno| {
            log::warn!("a flush failed, and so will every later one on this open file: {errno}");
            os_error(errno)
        })
    }
}

/// Returns the writeback error that is pending on `fd`, without starting any I/O. The kernel checks
/// the whole file for one, whatever the range.
fn take_writeback_error(fd: &OwnedFd) -> io::Result<()> {
    // SAFETY: the call takes no pointer.
    if unsafe { libc::sync_file_range(fd.as_raw_fd(), 0, 1, libc::SYNC_FILE_RANGE_WAIT_BEFORE) }
        == 0
    {
        return Ok(());
    }
    match Errno::from_io_error(&std::io::Error::last_os_error()) {
        // A seccomp filter or a sandbox has refused the call itself.
        Some(Errno::NOSYS | Errno::PERM) => Ok(()),
        errno => Err(errno.unwrap_or(Errno::IO)),
    }
}
