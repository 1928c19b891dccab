//! Whether a device is in use, and whether it holds data.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::{PciDevice, System, names_in, read};
use crate::sys::usage;

/// File systems, partition tables and RAID keep their signatures within this distance of a disk's
/// start or end.
const SCANNED_BYTES: u64 = 1 << 20;

/// The offset, magic bytes and name of well-known formats. They serve only to name the data in an
/// error: a disk that is not blank is refused even if none matches.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"XFSB", "an XFS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (512, b"EFI PART", "a GPT partition table"),
    (512, b"LABELONE", "an LVM physical volume"),
    (1080, b"\x53\xef", "an ext4 file system"),
    (4086, b"SWAPSPACE2", "a swap area"),
    (4096, b"EFI PART", "a GPT partition table"),
    (4096, b"\xfc\x4e\x2b\xa9", "a member of a RAID array"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs file system"),
    (510, b"\x55\xaa", "a partition table or boot sector"),
];

impl System {
    /// Describes what is using a device that is bound to a kernel driver, if anything is.
    pub(super) fn user_of(&self, device: &PciDevice) -> Option<String> {
        let block_devices: Vec<_> =
            device.disks.iter().flat_map(|disk| self.disk_and_partitions(disk)).collect();
        let mut nodes = self.nvme_nodes(device);
        nodes.extend(block_devices.iter().map(|(name, _)| name.clone()));
        (block_devices.iter())
            .find_map(|(name, directory)| usage::kernel_user_of(&self.root, name, directory))
            .or_else(|| nodes.iter().find_map(|name| self.opener_of(&self.node(name))))
            .or_else(|| device.disks.iter().find_map(|disk| self.hidden_claim_on(disk)))
            .or_else(|| self.interface_up_on(device))
    }

    /// A disk and its partitions, each with its directory in sysfs.
    fn disk_and_partitions(&self, disk: &str) -> Vec<(String, PathBuf)> {
        let directory = self.path("sys/block").join(disk);
        let children = names_in(&directory).into_iter();
        let mut block_devices = vec![(disk.to_owned(), directory.clone())];
        block_devices.extend(
            children
                .map(|name| (name.clone(), directory.join(name)))
                .filter(|(_, child)| child.join("partition").exists()),
        );
        block_devices
    }

    /// The character devices of an NVMe controller and its namespaces.
    fn nvme_nodes(&self, device: &PciDevice) -> Vec<String> {
        let mut nodes = names_in(&self.device_path(device.address).join("nvme"));
        let namespaces = device.disks.iter().filter_map(|disk| disk.strip_prefix("nvme"));
        nodes.extend(namespaces.map(|numbers| format!("ng{numbers}")));
        nodes
    }

    /// Finds a mount or a holder that /proc and sysfs do not show. An `O_EXCL` open fails with
    /// `EBUSY` if the kernel has claimed the disk, in any mount namespace.
    fn hidden_claim_on(&self, disk: &str) -> Option<String> {
        let opened = File::options().read(true).custom_flags(libc::O_EXCL).open(self.node(disk));
        (opened.err()?.kind() == io::ErrorKind::ResourceBusy)
            .then(|| format!("/dev/{disk} is mounted in a container or claimed by the kernel"))
    }

    /// Names a process that has a file open, among those that this one may inspect.
    pub(in crate::sys::vfio) fn opener_of(&self, file: &Path) -> Option<String> {
        usage::opener_of(&self.root, file)
    }

    /// Finds a network interface of the device that is up. A network card may share a disk's IOMMU
    /// group, and binding it could disconnect the machine.
    fn interface_up_on(&self, device: &PciDevice) -> Option<String> {
        let directory = self.device_path(device.address).canonicalize().ok()?;
        let interfaces = self.path("sys/class/net");
        let name = names_in(&interfaces).into_iter().find(|name| {
            let interface = interfaces.join(name);
            interface.canonicalize().is_ok_and(|at| at.starts_with(&directory))
                && read(&interface.join("operstate")).is_some_and(|state| state != "down")
        })?;
        Some(format!("the network interface {name} is up"))
    }

    /// Describes what a disk holds. Returns `None` if its first and last MiB are blank.
    pub(super) fn contents_of(&self, disk: &str) -> io::Result<Option<&'static str>> {
        let mut file = File::open(self.node(disk))?;
        let size_bytes = file.seek(SeekFrom::End(0))?;
        let scanned_bytes = size_bytes.min(SCANNED_BYTES);
        let [mut head, mut tail] = [0, 0].map(|zero| vec![zero; scanned_bytes as usize]);
        file.read_exact_at(&mut head, 0)?;
        file.read_exact_at(&mut tail, size_bytes - scanned_bytes)?;
        let known = SIGNATURES.iter().find(|(offset, magic, _)| {
            head.get(*offset..).is_some_and(|bytes| bytes.starts_with(magic))
        });
        // Some flash reads as all ones where nothing was written.
        let blank = [0, 0xff].iter().any(|fill| head.iter().chain(&tail).all(|byte| byte == fill));
        Ok((!blank).then(|| known.map_or("data", |(.., name)| name)))
    }

    /// The path of a device node in /dev.
    pub(in crate::sys::vfio) fn node(&self, name: &str) -> PathBuf {
        self.path("dev").join(name)
    }
}
