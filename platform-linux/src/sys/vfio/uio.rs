//! A PCI function that is bound to uio_pci_generic, and so is reached through its files in sysfs.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::bar::Bar;
use super::release::ReleaseRequest;
use super::{PciAddress, System};
use crate::sys::deadline::sleep_on;
use crate::sys::mmap::{Mmap, page_size};
use crate::{Context, Error, ErrorKind, Result};

pub(super) struct UioDevice {
    address: PciAddress,
    /// An attribute of `node` in sysfs, which exists for as long as the driver is bound. It is kept
    /// open, because its path would mislead after a `chroot` or a new binding.
    attribute: File,
    /// /dev/uioN. The driver turns bus mastering off when it is closed, also if the process dies.
    node: File,
    /// Whether polling `node` shows an unbind. Without a legacy interrupt it always shows an error.
    reports_unbind: bool,
    /// Configuration space. It is locked, because the driver admits any number of processes.
    config: File,
}

impl UioDevice {
    pub(super) fn open(address: PciAddress) -> Result<Self> {
        let system = System::new();
        let directory = system.device_path(address);
        let name = system.uio_name(address).ok_or_else(|| {
            Error::new(ErrorKind::Gone, format!("{address} has left uio_pci_generic"))
        })?;
        let node_path = system.node(&name);
        // The node is opened last, because closing it again would stop another process's DMA.
        let config = open_file(directory.join("config"))?;
        let is_locked = matches!(config.try_lock(), Err(TryLockError::WouldBlock));
        let user = system.opener_of(&node_path);
        if is_locked || user.is_some() {
            let user = user.unwrap_or_else(|| format!("{address} is open in another process"));
            return Err(Error::new(ErrorKind::Busy, user));
        }
        let node = open_file(node_path)?;
        let attribute_path = directory.join("uio").join(name).join("name");
        let attribute = File::open(&attribute_path)
            .context(format_args!("cannot open {}", attribute_path.display()))?;
        let reports_unbind = !has_error(&node);
        Ok(Self { address, attribute, node, reports_unbind, config })
    }

    pub(super) fn config(&self) -> &File {
        &self.config
    }

    pub(super) fn map_bar(&self, index: u8) -> io::Result<Bar> {
        let system = System::new();
        let mut bars = system.memory_bars(self.address).into_iter();
        let Some(bar) = bars.find(|bar| bar.index == index) else {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "it is not a memory BAR"));
        };
        let path = system.device_path(self.address).join(format!("resource{index}"));
        let file = File::options().read(true).write(true).open(path)?;
        // The file maps whole pages, and a small BAR may start in the middle of one.
        let offset = (bar.start % page_size() as u64) as usize;
        let len = offset + bar.size_bytes as usize;
        Ok(Bar::new(Mmap::shared(file, 0, len)?, offset))
    }

    pub(super) fn reset(&self) {
        System::new().reset(self.address);
    }

    /// How to find out that the driver has been unbound.
    pub(super) fn release_request(&self) -> io::Result<ReleaseRequest> {
        Ok(if self.reports_unbind {
            ReleaseRequest::Event(self.node.try_clone()?.into(), PollFlags::empty())
        } else {
            let attribute = self.attribute.try_clone()?;
            ReleaseRequest::Removal(Box::new(move || is_removed(&attribute)))
        })
    }

    /// Whether the driver has been unbound, which does not wait for this process. Another driver may
    /// have the function by now.
    pub(super) fn is_unbound(&self) -> bool {
        self.reports_unbind && has_error(&self.node) || is_removed(&self.attribute)
    }
}

fn open_file(path: PathBuf) -> Result<File> {
    let opened = File::options().read(true).write(true).open(&path);
    opened.context(format_args!("cannot open {}", path.display()))
}

fn has_error(node: &File) -> bool {
    let mut fds = [PollFd::new(node, PollFlags::empty())];
    sleep_on(&mut fds, Some(Duration::ZERO));
    !fds[0].revents().is_empty()
}

fn is_removed(attribute: &File) -> bool {
    attribute.read_at(&mut [0], 0).is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
}
