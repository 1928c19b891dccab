//! libblkio's driver names, and the translation of a driver's properties into a blkring URI.

#![allow(unsafe_code, reason = "validates a raw descriptor from C, and probes for io_uring")]

use std::ffi::{OsStr, c_int};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use blkring::Uri;

use crate::error::{ApiError, Result};
use crate::properties::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Driver {
    IoUring,
    NvmeIoUring,
    NvmePci,
    VirtioPci,
    VhostUser,
    VhostVdpa,
    Uri,
}

impl Driver {
    pub(crate) const ALL: &[Self] = &[
        Self::IoUring,
        Self::NvmeIoUring,
        Self::NvmePci,
        Self::VirtioPci,
        Self::VhostUser,
        Self::VhostVdpa,
        Self::Uri,
    ];
    pub(crate) const VIRTIO: &[Self] = &[Self::VirtioPci, Self::VhostUser, Self::VhostVdpa];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::IoUring => "io_uring",
            Self::NvmeIoUring => "nvme-io_uring",
            Self::NvmePci => "nvme-vfio-pci",
            Self::VirtioPci => "virtio-blk-vfio-pci",
            Self::VhostUser => "virtio-blk-vhost-user",
            Self::VhostVdpa => "virtio-blk-vhost-vdpa",
            Self::Uri => "uri",
        }
    }

    /// Looks up the driver called `name`. Fails if it is unknown, or needs io_uring and that is not
    /// available.
    pub(crate) fn find(name: &str) -> Result<Self> {
        let Some(&driver) = Self::ALL.iter().find(|driver| driver.name() == name) else {
            let names: Vec<_> = Self::ALL.iter().map(|driver| driver.name()).collect();
            let message = format!("unknown driver {name:?}; the drivers are {}", names.join(", "));
            return Err(ApiError::new(libc::ENOENT, message));
        };
        if matches!(driver, Self::IoUring | Self::NvmeIoUring) && !has_io_uring() {
            let message = "io_uring is not available; the driver \"uri\" opens files without it";
            return Err(ApiError::new(libc::ENOSYS, message));
        }
        Ok(driver)
    }

    pub(crate) fn is_virtio(self) -> bool {
        Self::VIRTIO.contains(&self)
    }

    /// Builds the URI to open. It holds a duplicate of the `fd` property, so that the program still
    /// owns the original if connecting fails.
    pub(crate) fn uri(self, settings: &Settings) -> Result<Uri> {
        let mut uri = self.target(OsStr::from_bytes(&settings.path), settings.fd)?;
        // For a file that is passed by descriptor, its open flags override `direct` and
        // `read-only`.
        let uses_open_properties = self != Self::IoUring || settings.fd == -1;
        if self == Self::IoUring {
            uri = uri.with("io-uring", "on").with("can-grow", "on");
        }
        if settings.direct && uses_open_properties {
            uri = uri.with("direct", "on");
        }
        if settings.read_only && uses_open_properties {
            uri = uri.with("read-only", "on");
        }
        if settings.nsid != 0 {
            uri = uri.with("nsid", settings.nsid.to_string());
        }
        Ok(uri)
    }

    fn target(self, path: &OsStr, fd: c_int) -> Result<Uri> {
        let scheme = match self {
            _ if path.is_empty() == (fd == -1) => {
                return Err(ApiError::invalid(match fd {
                    -1 => "no device is named: set the property \"path\"",
                    _ => "only one of the properties \"path\" and \"fd\" may be set",
                }));
            }
            Self::IoUring => "file",
            Self::NvmeIoUring => "nvme-uring",
            Self::NvmePci => "nvme-pci",
            Self::VirtioPci => "virtio-pci",
            Self::VhostUser => "vhost-user",
            Self::VhostVdpa => "vhost-vdpa",
            Self::Uri => return Ok(Uri::parse(path)?),
        };
        if fd == -1 {
            return Ok(Uri::new(scheme, path));
        }
        let duplicate = borrow_fd(fd)?.try_clone_to_owned().map_err(blkring::Error::from)?;
        Ok(Uri::from_fd(scheme, duplicate))
    }
}

/// Validates a descriptor that C has passed, and borrows it for the duration of the call.
pub(crate) fn borrow_fd<'args>(fd: c_int) -> Result<BorrowedFd<'args>> {
    // SAFETY: `F_GETFD` takes no pointer argument, and fails with `EBADF` on an invalid descriptor.
    if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(ApiError::new(libc::EBADF, format!("fd {fd} is not an open descriptor")));
    }
    // SAFETY: `fcntl` has shown that `fd` is open, and the C caller keeps it open during the call.
    Ok(unsafe { BorrowedFd::borrow_raw(fd) })
}

/// Probes for io_uring by asking for a ring with no entries. `EINVAL` means that the kernel got as
/// far as checking the size; any other error means that io_uring is missing or forbidden.
fn has_io_uring() -> bool {
    let mut parameters = [0u64; 15];
    // SAFETY: `parameters` has the 120 bytes of `struct io_uring_params`. The call always fails, so
    // it leaks no descriptor.
    unsafe { libc::syscall(libc::SYS_io_uring_setup, 0, parameters.as_mut_ptr()) };
    std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
}
