//! The drivers that need VFIO or kernel devices, tested in a QEMU guest.

use blkring_tests::c_library::Prefix;
use blkring_tests::checks;
use blkring_tests::guest::{self, Guest, SLOTS, ZONED};
use blkring_tests::virtio_model::Daemon;

use crate::{COMMON, SIZE, build};

#[test]
#[ignore = "needs a C compiler, QEMU and the guest's kernel; run tests/run"]
fn the_c_tests_pass_on_the_drivers_that_need_a_guest() {
    if guest::inside() {
        return checks![block_device, nvme_io_uring, nvme_pci, virtio_pci, vhost_vdpa];
    }
    let (prefix, mut guest) = (Prefix::install("blkio"), Guest::new());
    for name in COMMON.into_iter().chain(["zones"]) {
        std::fs::copy(build(&prefix, name), guest.directory().join(name)).unwrap();
    }
    let [kernel, vfio, virtio] = ["kernel", "vfio", "virtio"].map(|it| guest.image(it, SIZE));
    let [kernel_zones, vfio_zones] = ["zones1", "zones2"].map(|it| guest.image(it, 8 * SIZE));
    guest.nvme("", &[(&vfio, ""), (&vfio_zones, ZONED)]);
    guest.virtio_blk(&virtio, "num-queues=2,queue-size=1024");
    guest.nvme("", &[(&kernel, ""), (&kernel_zones, ZONED)]);
    guest.to_vfio(&SLOTS[..2].join(" ")).setup("load vduse; load vhost_vdpa");
    guest.setup("load nvme poll_queues=1").link_namespaces(2);
    guest.run_this_test();
}

fn run_common(arguments: &str) {
    COMMON.iter().for_each(|name| guest::shell(&format!("./{name} {arguments}")));
}

fn block_device() {
    run_common("io_uring /dev/block1 direct true");
    guest::shell("./zones io_uring /dev/block2");
}

fn nvme_io_uring() {
    run_common("nvme-io_uring /dev/generic1");
    guest::shell("./zones nvme-io_uring /dev/generic2");
}

fn nvme_pci() {
    run_common(&format!("nvme-vfio-pci /sys/bus/pci/devices/{}", SLOTS[0]));
    guest::shell(&format!("./zones nvme-vfio-pci {} nsid 2", SLOTS[0]));
}

fn virtio_pci() {
    run_common(&format!("virtio-blk-vfio-pci /sys/bus/pci/devices/{}", SLOTS[1]));
}

fn vhost_vdpa() {
    let _daemon = Daemon::behind_vduse("disk", SIZE, "num-queues=2,queue-size=1024");
    guest::shell("vdpa dev add name disk mgmtdev vduse");
    run_common("virtio-blk-vhost-vdpa /dev/vhost-vdpa-0");
}
