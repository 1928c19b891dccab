//! A temporary directory tree that imitates a machine's /sys, /proc and /dev.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};
use std::path::PathBuf;

use blkring::vfio::System;
use tempfile::TempDir;

/// The class code, vendor id and device id, as sysfs prints them.
pub(crate) type Ids = [&'static str; 3];
pub(crate) const NVME: Ids = ["0x010802", "0x144d", "0xa808"];
pub(crate) const VIRTIO_BLK: Ids = ["0x010000", "0x1af4", "0x1042"];
pub(crate) const NETWORK: Ids = ["0x020000", "0x8086", "0x10d3"];
pub(crate) const BRIDGE: Ids = ["0x060400", "0x8086", "0xa110"];

pub(crate) const DISK_BYTES: u64 = 4 << 20;

pub(crate) struct Machine(TempDir);

impl Machine {
    /// A machine with vfio-pci loaded and no devices.
    pub(crate) fn new() -> Self {
        let machine = Self(TempDir::new().unwrap());
        for file in ["sys/bus/pci/drivers_probe", "sys/bus/pci/drivers/vfio-pci/unbind"] {
            machine.write(file, "");
        }
        machine.write("dev/vfio/vfio", "");
        machine.write("proc/self/mountinfo", "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n");
        machine
    }

    pub(crate) fn system(&self) -> System {
        System::at(self.0.path())
    }

    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    pub(crate) fn read(&self, relative: &str) -> String {
        fs::read_to_string(self.path(relative)).unwrap()
    }

    pub(crate) fn write(&self, relative: &str, text: &str) {
        fs::write(self.create_parents(relative), text).unwrap();
    }

    pub(crate) fn link(&self, relative: &str, target: &str) {
        symlink(self.path(target), self.create_parents(relative)).unwrap();
    }

    fn create_parents(&self, relative: &str) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    /// Adds a PCI function, and returns its directory.
    pub(crate) fn add(&self, address: &str, ids: Ids, driver: &str, group: Option<u32>) -> String {
        let directory = format!("sys/devices/pci0000:00/0000:00:1c.0/{address}");
        let attributes = ["class", "vendor", "device"].into_iter().zip(ids);
        for (name, value) in attributes.chain([("numa_node", "-1"), ("driver_override", "(null)")])
        {
            self.write(&format!("{directory}/{name}"), &format!("{value}\n"));
        }
        self.link(&format!("sys/bus/pci/devices/{address}"), &directory);
        if !driver.is_empty() {
            let driver = format!("sys/bus/pci/drivers/{driver}");
            self.write(&format!("{driver}/unbind"), "");
            self.link(&format!("{directory}/driver"), &driver);
        }
        if let Some(id) = group {
            let group = format!("sys/kernel/iommu_groups/{id}");
            self.link(&format!("{group}/devices/{address}"), &directory);
            self.link(&format!("{directory}/iommu_group"), &group);
            self.write(&format!("dev/vfio/{id}"), "");
        }
        directory
    }

    /// Adds a blank disk below a directory.
    pub(crate) fn add_disk(&self, parent: &str, name: &str) {
        self.write(&format!("{parent}/{name}/dev"), "259:0\n");
        self.link(&format!("sys/block/{name}"), &format!("{parent}/{name}"));
        let node = fs::File::create(self.path(&format!("dev/{name}"))).unwrap();
        node.set_len(DISK_BYTES).unwrap();
    }

    pub(crate) fn write_disk(&self, name: &str, offset_bytes: u64, data: &[u8]) {
        let node = fs::File::options().write(true).open(self.path(&format!("dev/{name}")));
        node.unwrap().write_all_at(data, offset_bytes).unwrap();
    }

    /// Makes the file appear to be open in process 4242, named postgres.
    pub(crate) fn open_in_process(&self, relative: &str) {
        self.write("proc/4242/comm", "postgres\n");
        self.link("proc/4242/fd/7", relative);
    }
}
