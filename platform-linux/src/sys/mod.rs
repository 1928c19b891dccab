//! Thin wrappers of the operating system. Nothing here knows of queues, devices or backends.

pub(crate) mod claim;
pub(crate) mod clock;
pub(crate) mod deadline;
pub(crate) mod epoll;
pub(crate) mod eventfd;
#[cfg(feature = "io-uring")]
pub(crate) mod io_uring;
pub(crate) mod mmap;
#[cfg(any(feature = "nbd", feature = "nvme-vfio-user", feature = "vhost-user"))]
pub(crate) mod net;
pub(crate) mod numa;
#[cfg(any(
    feature = "ceph",
    feature = "nvme-uring",
    feature = "nvme-vfio-user",
    feature = "vfio",
    feature = "volume"
))]
#[allow(dead_code, reason = "each backend uses only a part of it")]
pub(crate) mod open_table;
pub(crate) mod signals;
pub(crate) mod sync;
pub(crate) mod sysfs;
pub(crate) mod timer;
pub(crate) mod usage;
#[cfg(any(feature = "io-uring", feature = "vfio"))]
pub(crate) mod user_namespace;
#[cfg(feature = "vfio")]
pub mod vfio;

use crate::RequestError;

/// Converts the error of a system call to the error of a request.
#[cold]
pub(crate) fn os_error(errno: rustix::io::Errno) -> RequestError {
    RequestError::from_errno(errno.raw_os_error())
}
