//! The backends that need VFIO or kernel modules, all run in one QEMU guest. Each disk has a bad
//! sector.

use blkring_tests::guest::{self, Guest, SLOTS};
use blkring_tests::virtio_model::Daemon;

use crate::external::blockdev_with_bad_sector;
use crate::in_process::image;
use crate::load::{BAD_SECTOR, DISK_BYTES};
use crate::{SECONDS_VARIABLE, Soaks, seconds, soak};

pub(crate) const SOAKS: Soaks = &[
    // No resets are injected, because QEMU 7.2 sometimes crashes on a reset under this load.
    ("nvme-pci", || soak(format!("nvme-pci:{}", SLOTS[0]))),
    ("virtio-pci", || soak(format!("virtio-pci:{}", SLOTS[1]))),
    ("nvme-uring", || soak("nvme-uring:/dev/ng0n1".to_owned())),
    ("vhost-vdpa", vdpa),
];

pub(crate) fn boot() {
    let mut guest = Guest::new();
    let [nvme, virtio, kernel] = ["nvme", "virtio", "kernel"]
        .map(|name| guest.image(name, DISK_BYTES).with_bad_sectors(&[BAD_SECTOR]));
    guest.nvme("", &[(&nvme, "")]);
    guest.virtio_blk(&virtio, "");
    guest.nvme("", &[(&kernel, "")]);
    guest.to_vfio(&SLOTS[..2].join(" ")).setup("load vduse; load vhost_vdpa");
    guest.setup("load nvme; until [ -e /dev/ng0n1 ]; do sleep 0.1; done");
    guest.setup(&format!("export {SECONDS_VARIABLE}={}", seconds())).run_this_test();
}

fn vdpa() {
    let image = image();
    let _daemon = Daemon::blockdev_behind_vduse("soak", &blockdev_with_bad_sector(&image));
    guest::shell("vdpa dev add name soak mgmtdev vduse");
    soak("vhost-vdpa:/dev/vhost-vdpa-0".to_owned());
}
