//! Both drivers in a guest without an IOMMU, through the stock kernel's uio_pci_generic.

use blkring_tests::guest;

use crate::routes::{self, Disk, numa, physical, release};

const DISKS: [Disk; 2] = routes::disks("none");
const NVME: Disk = DISKS[0];
const VIRTIO: Disk = DISKS[1];

#[test]
#[ignore = "needs the guest; run tests/run"]
fn devices_work_with_physical_addresses() {
    if guest::inside() {
        return blkring_tests::checks_with![
            physical::it_must_be_asked_for_twice(NVME, "uio_pci_generic"),
            physical::it_must_be_asked_for_twice(VIRTIO, "uio_pci_generic"),
            routes::conforms(NVME),
            routes::conforms(VIRTIO),
            physical::what_is_missing_is_explained(NVME),
            physical::large_buffers_get_adjacent_huge_pages(NVME),
            physical::the_programs_memory_must_be_contiguous_huge_pages(VIRTIO),
            physical::a_fork_does_not_move_memory(NVME),
            physical::a_chroot_is_not_taken_for_an_unbind(NVME),
            physical::pages_cannot_be_migrated(VIRTIO),
            physical::a_killed_process_leaves_the_device_stopped(NVME),
            physical::a_killed_process_leaves_the_device_stopped(VIRTIO),
            physical::one_buffer_serves_both_devices(DISKS),
            numa::rings_and_buffers_are_on_the_devices_node(NVME),
            release::an_idle_program_lets_an_unbind_finish(VIRTIO),
        ];
    }
    // Like most in clouds, this virtio device does not offer VIRTIO_F_ACCESS_PLATFORM.
    let mut guest = routes::guest_with_disks("iommu_platform=off");
    guest.without_iommu().setup("load uio_pci_generic");
    guest.setup(&format!("echo {} >/proc/sys/vm/nr_hugepages", physical::HUGE_PAGES));
    guest.run_this_test();
}
