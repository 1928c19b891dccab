//! The drivers by name, and the URI that each makes of its settings.

use std::ffi::{OsStr, c_int};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use blkring::Uri;

use crate::error::{Failure, Result};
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

    /// The driver called `name`, if it can work here.
    pub(crate) fn find(name: &str) -> Result<Self> {
        let Some(&driver) = Self::ALL.iter().find(|driver| driver.name() == name) else {
            let names: Vec<_> = Self::ALL.iter().map(|driver| driver.name()).collect();
            let message = format!("unknown driver {name:?}; there are {}", names.join(", "));
            return Err(Failure::new(libc::ENOENT, message));
        };
        if matches!(driver, Self::IoUring | Self::NvmeIoUring) && !has_io_uring() {
            let message = "io_uring is not available; the driver \"uri\" opens files without it";
            return Err(Failure::new(libc::ENOSYS, message));
        }
        Ok(driver)
    }

    pub(crate) fn is_virtio(self) -> bool {
        Self::VIRTIO.contains(&self)
    }

    /// What to open. It holds a duplicate of `fd`, so that a failure leaves that with its owner.
    pub(crate) fn uri(self, settings: &Settings) -> Result<Uri> {
        let mut uri = self.target(OsStr::from_bytes(&settings.path), settings.fd)?;
        // The flags of a file's descriptor overrule the properties.
        let obeys_settings = self != Self::IoUring || settings.fd == -1;
        if self == Self::IoUring {
            uri = uri.with("io-uring", "on").with("can-grow", "on");
        }
        if settings.direct && obeys_settings {
            uri = uri.with("direct", "on");
        }
        if settings.read_only && obeys_settings {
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
                return Err(Failure::invalid(match fd {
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

/// A descriptor that C has passed, for the length of the call.
pub(crate) fn borrow_fd<'call>(fd: c_int) -> Result<BorrowedFd<'call>> {
    // SAFETY: the command takes no argument, and any number as the descriptor.
    if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(Failure::new(libc::EBADF, format!("fd {fd} is not an open descriptor")));
    }
    // SAFETY: it is open, and C keeps it so during the call.
    Ok(unsafe { BorrowedFd::borrow_raw(fd) })
}

/// A kernel that offers io_uring to this process objects only to the size of a ring of nothing.
fn has_io_uring() -> bool {
    let mut parameters = [0u64; 15];
    // SAFETY: the array is as large as `struct io_uring_params`, and no ring is made.
    unsafe { libc::syscall(libc::SYS_io_uring_setup, 0, parameters.as_mut_ptr()) };
    std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
}
