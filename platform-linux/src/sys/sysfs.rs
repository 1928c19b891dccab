//! Reads a block or character device's attributes from sysfs. Every result is optional, because
//! sysfs may not be mounted.

use std::path::{Path, PathBuf};

use rustix::fs::{Dev, major, minor};

/// The sysfs directory of one device.
pub(crate) struct Sysfs(PathBuf);

impl Sysfs {
    /// The directory of a device number. `class` is "block" or "char".
    pub(crate) fn new(class: &str, device: Dev) -> Self {
        Self(format!("/sys/dev/{class}/{}:{}", major(device), minor(device)).into())
    }

    /// The block device of an NVMe namespace, given its character device: nvme0n1 for ng0n1.
    #[cfg(feature = "nvme-uring")]
    pub(crate) fn block_twin(&self) -> Option<Self> {
        let link = self.0.read_link().ok()?;
        let numbers = link.file_name()?.to_str()?.strip_prefix("ng")?;
        Some(Self(self.0.join(format!("../nvme{numbers}"))))
    }

    /// Reads an attribute of the device, or else of its parent. A partition has no `queue/`
    /// attributes of its own, and so gets those of its disk.
    pub(crate) fn text(&self, name: &str) -> Option<String> {
        let read = |directory: PathBuf| std::fs::read_to_string(directory.join(name)).ok();
        let text = read(self.0.clone()).or_else(|| read(self.0.join("..")))?;
        Some(text.trim_end().to_owned())
    }

    /// Reads an attribute as [`text`](Self::text) does, and parses it.
    pub(crate) fn number<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        self.text(name)?.parse().ok()
    }

    /// Whether the memory of a transfer must not change in flight, because this block device or one
    /// beneath it may compute checksums or parity from it. It is true unless sysfs rules that out.
    pub(crate) fn needs_stable_pages(&self) -> bool {
        // A loop device with direct I/O passes the memory on to a file system, and dm-integrity
        // checksums it. Neither sets `stable_writes`. The names are those of cryptsetup and LVM.
        let is_integrity = self.text("dm/uuid").is_some_and(|uuid| uuid.contains("INTEGRITY"))
            || self.text("dm/name").is_some_and(|name| name.ends_with("_imeta"));
        let mut lower_devices = ["slaves", "../slaves"]
            .into_iter()
            .flat_map(|name| self.0.join(name).read_dir())
            .flatten()
            .flatten();
        self.number("queue/stable_writes") != Some(0)
            || self.number("loop/dio") == Some(1)
            || is_integrity
            || lower_devices.any(|entry| {
                entry.path().canonicalize().is_ok_and(|path| Self(path).needs_stable_pages())
            })
    }
}

/// The text of a file in sysfs or /proc, without the white space around it.
pub(crate) fn read(path: &Path) -> Option<String> {
    let bytes = std::fs::read(path).ok()?;
    Some(String::from_utf8_lossy(&bytes).trim().to_owned())
}

/// The sorted names in a directory. A missing directory counts as empty.
pub(crate) fn names_in(directory: &Path) -> Vec<String> {
    let entries = directory.read_dir().into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|e| e.file_name().into_string().ok()).collect();
    names.sort();
    names
}
