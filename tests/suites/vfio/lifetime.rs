//! Checks of when VFIO's descriptors are closed, which run in the NVMe guest.
//!
//! Left to itself, dropping a `vfio_ioctls::VfioDevice` detaches the IOMMU group, which removes
//! every DMA mapping, and panics if the device is no longer in sysfs. Neither may happen here.

use std::panic::{set_hook, take_hook};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use blkring::Request;
use blkring_tests::conformance::{assert_holds, assert_same, buffer_with, pattern};
use blkring_tests::guest::shell;

use crate::nvme::{MAIN, SMALL};
use crate::{is_bus_master, open};

/// How many descriptors of each kind this process has open.
#[derive(Debug, Default, PartialEq)]
struct VfioFds {
    containers: usize,
    groups: usize,
    devices: usize,
}

fn vfio_fds() -> VfioFds {
    let mut fds = VfioFds::default();
    for entry in std::fs::read_dir("/proc/self/fd").unwrap() {
        let target = entry.unwrap().path().read_link().unwrap();
        match target.to_str().unwrap() {
            "/dev/vfio/vfio" => fds.containers += 1,
            "anon_inode:[vfio-device]" => fds.devices += 1,
            other => fds.groups += usize::from(other.starts_with("/dev/vfio/")),
        }
    }
    fds
}

/// Counts the panics that `work` starts. That includes those that it catches, because they would
/// end a program built with `panic = "abort"`.
fn count_panics(work: impl FnOnce() + Send) -> usize {
    static PANICS: AtomicUsize = AtomicUsize::new(0);
    let original_hook = Arc::new(take_hook());
    let print = original_hook.clone();
    set_hook(Box::new(move |info| {
        PANICS.fetch_add(1, Ordering::Relaxed);
        print(info);
    }));
    std::thread::scope(|scope| _ = scope.spawn(work).join());
    set_hook(Box::new(move |info| original_hook(info)));
    PANICS.swap(0, Ordering::Relaxed)
}

pub(crate) fn a_buffer_keeps_its_dma_mapping_but_not_its_device() {
    let device = open(MAIN, "");
    let buffer = buffer_with(&device, &pattern(11, 8192));
    assert_eq!(vfio_fds(), VfioFds { containers: 1, groups: 1, devices: 1 });
    drop(device);
    assert_eq!(vfio_fds(), VfioFds { containers: 1, groups: 1, devices: 0 });
    assert!(!is_bus_master(MAIN));

    // Had the mapping been lost, both transfers would fault in the IOMMU.
    let device = open(MAIN, "");
    let write = device.execute(Request::write(0, buffer)).unwrap();
    write.result.unwrap();
    assert_holds(&device, 0, &pattern(11, 8192));
    device.write_at(0, &pattern(12, 8192)).unwrap();
    let read = device.execute(Request::read(0, write.into_buffer().unwrap())).unwrap();
    assert_same(read.bytes().unwrap(), &pattern(12, 8192), "a read into the old buffer");

    drop((device, read));
    assert_eq!(vfio_fds(), VfioFds::default());
}

/// In a hot unplug, the kernel removes the sysfs directory as soon as the device's descriptor is
/// closed, and so races with a lookup that follows. Hiding the directory first makes the lookup
/// fail every time.
pub(crate) fn closing_works_when_the_device_has_left_sysfs() {
    let device = open(SMALL, "");
    let buffer = device.buffer(4096).unwrap();
    let directory = Path::new("/sys/bus/pci/devices").join(SMALL).canonicalize().unwrap();
    shell(&format!("mount -t tmpfs none {}", directory.display()));
    assert!(!directory.join("iommu_group").exists());
    let panics = count_panics(move || drop((device, buffer)));
    shell(&format!("umount {}", directory.display()));
    assert_eq!(panics, 0);
    assert_eq!(vfio_fds(), VfioFds::default());
}
