//! iommufd and VFIO's no-IOMMU mode, with modules that are built from the source of Debian's kernel.

#[path = "../vfio/routes/mod.rs"]
mod routes;

use blkring::vfio::{Check, System};
use blkring::{ErrorKind, Request};
use blkring_tests::checks_with;
use blkring_tests::conformance::{assert_holds, buffer_with, eventually, outcome, pattern};
use blkring_tests::guest::{self, shell};
use routes::physical::{self, Child};
use routes::{Disk, as_nobody, assert_fails, numa, release};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[test]
fn devices_work_through_iommufd() {
    const NVME: Disk = routes::disks("iommufd")[0];
    const VIRTIO: Disk = routes::disks("iommufd")[1];
    if guest::inside() {
        return checks_with![
            the_route_that_works_is_chosen(NVME),
            the_route_that_works_is_chosen(VIRTIO),
            routes::conforms(NVME),
            routes::conforms(VIRTIO),
            a_buffer_outlives_its_device(NVME),
            another_process_is_named(NVME),
            a_user_needs_permission_and_locked_memory(VIRTIO),
            numa::rings_and_buffers_are_on_the_devices_node(NVME),
            release::an_idle_program_lets_an_unbind_finish(NVME),
            release::an_idle_program_lets_an_unbind_finish(VIRTIO),
            release::old_buffers_do_not_block_a_new_binding(NVME),
            release::requests_in_flight_end_at_a_removal(NVME),
            release::requests_in_flight_end_at_a_removal(VIRTIO),
            release::a_busy_program_survives_a_hot_unplug(NVME),
            release::a_busy_program_survives_a_hot_unplug(VIRTIO),
        ];
    }
    let mut guest = routes::guest_with_disks("packed=on");
    guest.with_full_vfio().setup("load vfio_iommu_type1; load vfio_pci").run_this_test();
}

#[test]
fn devices_work_in_no_iommu_mode() {
    const DISKS: [Disk; 2] = routes::disks("none");
    if guest::inside() {
        return checks_with![
            physical::it_must_be_asked_for_twice(DISKS[0], "vfio-pci"),
            physical::it_must_be_asked_for_twice(DISKS[1], "vfio-pci"),
            routes::conforms(DISKS[0]),
            routes::conforms(DISKS[1]),
            queues_have_interrupts(DISKS[0]),
            queues_have_interrupts(DISKS[1]),
            physical::what_is_missing_is_explained(DISKS[1]),
            physical::a_killed_process_leaves_the_device_stopped(DISKS[0]),
            physical::a_killed_process_leaves_the_device_stopped(DISKS[1]),
            physical::one_buffer_serves_both_devices(DISKS),
            release::an_idle_program_lets_an_unbind_finish(DISKS[0]),
            release::requests_in_flight_end_at_a_removal(DISKS[0]),
            release::requests_in_flight_end_at_a_removal(DISKS[1]),
            release::a_busy_program_survives_a_hot_unplug(DISKS[1]),
        ];
    }
    let mut guest = routes::guest_with_disks("packed=on");
    guest.without_iommu().with_full_vfio().setup("load vfio_pci");
    guest.setup(&format!("echo {} >/proc/sys/vm/nr_hugepages", physical::HUGE_PAGES));
    guest.run_this_test();
}

fn the_route_that_works_is_chosen(disk: Disk) {
    disk.bind();
    let chosen = || blkring::open(disk.plain_uri()).unwrap().property("iommu").unwrap();
    assert_eq!(chosen(), "container".into());
    let buffer = Disk { route: "container", ..disk }.open().buffer(512).unwrap();
    assert_fails(disk.try_open(), "open already with iommu=container");
    drop(buffer);

    shell("rmmod vfio_iommu_type1");
    assert_eq!(chosen(), "iommufd".into());
    shell("load vfio_iommu_type1; mv /dev/vfio/vfio /dev/hidden");
    assert_eq!((chosen(), disk.problems()), ("iommufd".into(), vec![]));
    assert_fails(Disk { route: "container", ..disk }.try_open(), "/dev/vfio/vfio is missing");
    shell("mv /dev/hidden /dev/vfio/vfio");
}

fn a_buffer_outlives_its_device(disk: Disk) {
    let buffer = buffer_with(&disk.open(), &pattern(1, 8192));
    assert!(!disk.is_bus_master());
    let device = disk.open();
    device.execute(Request::write(0, buffer)).unwrap().result.unwrap();
    assert_holds(&device, 0, &pattern(1, 8192));
}

fn another_process_is_named(disk: Disk) {
    let _child = Child::fork(|| disk.open());
    for route in ["iommufd", "container"] {
        let error = assert_fails(Disk { route, ..disk }.try_open(), "is open in process");
        assert_eq!(error.kind(), ErrorKind::Busy);
    }
    assert_eq!(disk.problems(), [Check::InUse]);
    assert_fails(System::new().unbind(disk.pci()), "is open in process");
}

fn a_user_needs_permission_and_locked_memory(disk: Disk) {
    disk.bind();
    as_nobody(|| _ = assert_fails(disk.try_open(), "run `sudo chown $USER /dev/"));
    shell("chown 65534 /dev/iommu /dev/vfio/devices/*");
    let limit = Rlimit { current: Some(8 << 20), ..getrlimit(Resource::Memlock) };
    setrlimit(Resource::Memlock, limit).unwrap();
    as_nobody(|| {
        let device = blkring::open(disk.plain_uri()).unwrap();
        assert_fails(device.region(16 << 20), "allows 8192 KiB");
        device.write_at(0, b"nobody").unwrap();
        assert_holds(&device, 0, b"nobody");
    });
}

fn queues_have_interrupts(disk: Disk) {
    let device = disk.open();
    let mut queue = device.queue(1).unwrap();
    let has_fired = |line: &str| line.split_whitespace().skip(1).take(2).any(|count| count != "0");
    // A request that completes before the thread sleeps may raise none.
    eventually(|| {
        outcome(&mut queue, Request::read(0, device.buffer(1 << 20).unwrap())).unwrap();
        let interrupts = std::fs::read_to_string("/proc/interrupts").unwrap();
        let mut vectors = interrupts.lines().filter(|line| line.contains("vfio-msix"));
        vectors.any(|line| line.contains(disk.address) && has_fired(line))
    });
}
