//! `list`, `bind`, `unbind`, `doctor`, the reasons why opening fails, NUMA placement, and the removal
//! of open devices, against a real kernel.

use std::fs::File;

use blkring::ErrorKind;
use blkring::vfio::{Check, Contents, DeviceKind, PciAddress, Severity, System};
use blkring_tests::conformance::{assert_holds, pattern};
use blkring_tests::guest::{self, Guest, SLOTS, shell, shell_output};
use blkring_tests::{checks, checks_with};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::routes::{self, Disk, as_nobody, numa, physical, release};
use crate::{assert_fails, open, try_open};

const BLANK: &str = SLOTS[0];
/// A controller whose multipath namespace holds an ext4 file system.
const FORMATTED: &str = SLOTS[1];
/// Two functions of one device, which therefore share an IOMMU group.
const SAME_GROUP: [&str; 2] = [SLOTS[2], "0000:03:00.1"];
const VIRTIO: &str = SLOTS[3];

const NVME_DISK: Disk = Disk { address: BLANK, image: "blank", ..routes::disks("container")[0] };
const VIRTIO_DISK: Disk = Disk { address: VIRTIO, ..routes::disks("container")[1] };

#[test]
#[ignore = "needs the guest; run tests/run"]
fn devices_move_between_the_kernel_and_vfio() {
    if guest::inside() {
        checks![
            list_shows_the_kernels_disks,
            open_errors_name_their_cause,
            bind_refuses_disks_with_data_or_users,
            the_kernel_sees_what_was_written,
            a_shared_group_is_explained_and_usable,
            a_process_that_holds_the_group_is_named,
            a_user_needs_permission_and_locked_memory,
            a_missing_iommu_interface_is_named,
            routes_that_cannot_work_are_refused,
        ];
        // The kernel's drivers would otherwise take each device that is plugged in again.
        shell("echo 0 >/sys/bus/pci/drivers_autoprobe");
        return checks_with![
            numa::rings_and_buffers_are_on_the_devices_node(NVME_DISK),
            numa::rings_and_buffers_are_on_the_devices_node(VIRTIO_DISK),
            numa::huge_pages_of_another_node_are_passed_over(NVME_DISK),
            numa::the_programs_own_policy_wins(NVME_DISK),
            release::an_idle_program_lets_an_unbind_finish(NVME_DISK),
            release::an_idle_program_lets_an_unbind_finish(VIRTIO_DISK),
            release::a_released_device_closes_without_having_noticed(NVME_DISK),
            release::old_buffers_do_not_block_a_new_binding(NVME_DISK),
            release::requests_in_flight_end_at_a_removal(NVME_DISK),
            release::requests_in_flight_end_at_a_removal(VIRTIO_DISK),
            physical_and_translated_addresses_mix(),
            release::a_busy_program_survives_a_hot_unplug(NVME_DISK),
        ];
    }
    let mut guest = Guest::new();
    let [blank, formatted, left, right, virtio] =
        ["blank", "formatted", "left", "right", "virtio"].map(|name| guest.image(name, 8 << 20));
    let mut mkfs = std::process::Command::new("/usr/sbin/mkfs.ext4");
    assert!(mkfs.arg("-q").arg(formatted.path()).status().unwrap().success());
    guest.nvme("", &[(&blank, "")]);
    guest.qemu_arguments(["-device", "nvme-subsys,id=shared"]);
    guest.nvme("subsys=shared", &[(&formatted, "")]);
    guest.nvme("multifunction=on,addr=0.0", &[(&left, "")]);
    guest.drive(&right);
    guest.qemu_arguments(["-device", "nvme,serial=right,drive=right,bus=slot3,addr=0.1"]);
    guest.virtio_blk(&virtio, "");
    guest.setup("load nvme; load virtio_blk; load ext4; load vfio_iommu_type1; load vfio_pci");
    guest.setup("until [ $(ls /dev/nvme?n1 2>/dev/null | wc -l) = 4 ]; do sleep 0.1; done");
    guest.with_two_numa_nodes().run_this_test();
    if guest::is_selected("a_shared_group_is_explained_and_usable") {
        assert_eq!(right.read(0, 8192), pattern(3, 8192));
    }
}

fn pci(address: &str) -> PciAddress {
    address.parse().unwrap()
}

fn bind(address: &str, contents: Contents) -> blkring::Result<bool> {
    Ok(System::new().bind(pci(address), contents)?.device.is_bound())
}

/// Waits for the kernel to create the function's block device, and returns its path.
fn disk_of(address: &str) -> String {
    for _ in 0..2400 {
        let disks = System::new().device(pci(address)).unwrap().disks;
        let node = disks.first().map(|disk| format!("/dev/{disk}"));
        match node.filter(|node| File::open(node).is_ok()) {
            Some(node) => return node,
            None => std::thread::sleep(std::time::Duration::from_millis(50)),
        }
    }
    panic!("timed out after 120 s waiting for a block device on {address}");
}

fn problems(address: &str) -> Vec<Check> {
    let findings = System::new().doctor(Some(pci(address))).unwrap();
    findings.iter().filter(|f| f.severity == Severity::Problem).map(|f| f.check).collect()
}

fn list_shows_the_kernels_disks() {
    let devices = System::new().list().unwrap();
    let addresses: Vec<_> = devices.iter().map(|device| device.address).collect();
    assert_eq!(addresses, [BLANK, FORMATTED, SAME_GROUP[0], SAME_GROUP[1], VIRTIO].map(pci));
    assert!(devices.iter().all(|device| device.disks.len() == 1 && !device.is_bound()));
    assert_eq!((devices[4].kind, &*devices[4].disks[0]), (DeviceKind::VirtioBlk, "vda"));
    assert_eq!(devices[2].iommu_group, devices[3].iommu_group);
    assert_eq!(pci("/sys/block/vda"), pci(VIRTIO));
}

fn open_errors_name_their_cause() {
    assert_fails(try_open(BLANK, ""), "bound to nvme, not to vfio-pci; run `sudo blkring bind");
    assert_fails(try_open(VIRTIO, ""), "use virtio-pci:0000:04:00.0");
    assert_fails(try_open("0a:00.0", ""), "there is no PCI device 0000:0a:00.0");
    assert_fails(try_open("nvme0", ""), "not a PCI address");
    assert_eq!(problems(BLANK), [Check::Driver]);
}

fn bind_refuses_disks_with_data_or_users() {
    let disk = disk_of(FORMATTED);
    assert_fails(bind(FORMATTED, Contents::MustBeBlank), "holds an ext4 file system");
    shell(&format!("mkdir /mounted; mount -t ext4 {disk} /mounted"));
    assert_fails(bind(FORMATTED, Contents::Any), "is mounted on /mounted");
    // A lazy unmount hides the mount, which lives on while a file is open.
    let directory = File::open("/mounted").unwrap();
    shell("umount -l /mounted");
    assert_fails(bind(FORMATTED, Contents::Any), "claimed by the kernel");
    drop(directory);
    let reader = File::open(&disk).unwrap();
    assert_fails(bind(FORMATTED, Contents::Any), "is open in process");
    drop(reader);
    assert!(bind(FORMATTED, Contents::Any).unwrap());
    assert_holds(&open(FORMATTED, ""), 1080, b"\x53\xef");
}

fn the_kernel_sees_what_was_written() {
    for (address, driver) in [(BLANK, "nvme"), (VIRTIO, "virtio-pci")] {
        let bound = System::new().bind(pci(address), Contents::MustBeBlank).unwrap();
        assert_eq!(bound.previous_driver.as_deref(), Some(driver));
        assert!(bind(address, Contents::MustBeBlank).unwrap(), "binding twice is harmless");
        assert_eq!(problems(address), []);
        let device = blkring::open(bound.device.uri().unwrap()).unwrap();
        device.write_at(0, b"from user space").unwrap();
        assert_fails(System::new().unbind(pci(address)), "is open in process");
        drop(device);
        let unbound = System::new().unbind(pci(address)).unwrap();
        assert_eq!(unbound.device.driver.as_deref(), Some(driver));
        assert_eq!(shell_output(&format!("head -c 15 {}", disk_of(address))), "from user space");
        assert_fails(bind(address, Contents::MustBeBlank), "holds data");
    }
}

fn a_shared_group_is_explained_and_usable() {
    assert!(bind(SAME_GROUP[0], Contents::MustBeBlank).unwrap());
    assert_eq!(problems(SAME_GROUP[0]), [Check::Group]);
    let error = assert_fails(try_open(SAME_GROUP[0], ""), "is not viable");
    assert!(error.to_string().contains("0000:03:00.1 (driver nvme)"), "{error}");
    // Where sysfs does not list the group's members, the kernel's own verdict is reported.
    let members = format!("/sys/bus/pci/devices/{}/iommu_group/devices", SAME_GROUP[0]);
    shell(&format!("mount -t tmpfs none {members}"));
    let opened = try_open(SAME_GROUP[0], "");
    shell(&format!("umount {members}"));
    assert_eq!(assert_fails(opened, "is not viable").kind(), ErrorKind::Busy);

    assert!(bind(SAME_GROUP[1], Contents::MustBeBlank).unwrap());
    let [left, right] = SAME_GROUP.map(|address| open(address, ""));
    let buffer = blkring_tests::conformance::buffer_with(&left, &pattern(3, 8192));
    drop(left);
    right.execute(blkring::Request::write(0, buffer)).unwrap().result.unwrap();
    assert_holds(&open(SAME_GROUP[0], ""), 0, &[0; 512]);
}

fn a_process_that_holds_the_group_is_named() {
    bind(BLANK, Contents::Any).unwrap();
    let group = System::new().device(pci(BLANK)).unwrap().iommu_group.unwrap();
    let node = File::open(format!("/dev/vfio/{group}")).unwrap();
    let mut other = std::process::Command::new("sleep").arg("600").stdin(node).spawn().unwrap();
    let (opened, found) = (try_open(BLANK, ""), problems(BLANK));
    other.kill().and_then(|()| other.wait()).unwrap();
    let error = assert_fails(opened, &format!("is open in process {}", other.id()));
    assert_eq!((error.kind(), found), (ErrorKind::Busy, vec![Check::InUse]));
}

fn a_user_needs_permission_and_locked_memory() {
    bind(BLANK, Contents::Any).unwrap();
    bind(VIRTIO, Contents::Any).unwrap();
    shell("chmod 666 /dev/vfio/vfio");
    as_nobody(|| {
        assert_fails(try_open(BLANK, ""), "run `sudo chown $USER /dev/vfio/");
        assert_fails(System::new().unbind(pci(BLANK)), "run this as root");
    });
    let findings = System::new().doctor(Some(pci(BLANK))).unwrap();
    assert!(findings.iter().all(|finding| finding.severity == Severity::Fine), "{findings:?}");
    shell("chown 65534 /dev/vfio/[0-9]*");

    let limit = |bytes| Rlimit { current: Some(bytes), ..getrlimit(Resource::Memlock) };
    setrlimit(Resource::Memlock, limit(64 << 10)).unwrap();
    as_nobody(|| {
        let error = assert_fails(try_open(BLANK, ""), "but the memlock limit allows 64 KiB; run");
        assert!(error.to_string().contains("DMA needs 512 KiB"), "{error}");
        let queue = blkring::open(format!("virtio-pci:{VIRTIO}")).and_then(|disk| disk.queue(1));
        assert_fails(queue, "but the memlock limit allows 64 KiB; run");
    });
    // Most distributions' default.
    setrlimit(Resource::Memlock, limit(8 << 20)).unwrap();
    as_nobody(|| {
        let device = open(BLANK, "");
        assert_fails(device.region(16 << 20), "allows 8192 KiB");
        device.write_at(4096, b"nobody").unwrap();
        assert_holds(&device, 4096, b"nobody");
    });
}

fn a_missing_iommu_interface_is_named() {
    bind(BLANK, Contents::Any).unwrap();
    shell("rmmod vfio_iommu_type1");
    assert_fails(try_open(BLANK, ""), "run `sudo modprobe vfio_iommu_type1`");
    shell("load vfio_iommu_type1");
}

fn routes_that_cannot_work_are_refused() {
    let open_by = |route| Disk { route, ..NVME_DISK }.try_open();
    NVME_DISK.bind();
    assert_eq!(assert_fails(open_by("iommufd"), "CONFIG_IOMMUFD").kind(), ErrorKind::Unsupported);
    assert_fails(open_by("none"), "is behind an IOMMU");
    assert_fails(System::new().bind_without_iommu(pci(BLANK), Contents::Any), "is behind an IOMMU");
    assert_fails(open_by("off"), "is not iommufd, container or none");
}

/// One device's IOMMU group passes addresses through, as under `iommu=pt`.
fn physical_and_translated_addresses_mix() {
    VIRTIO_DISK.bind();
    let directory = VIRTIO_DISK.sysfs();
    shell(&format!(
        "load uio_pci_generic
         echo {VIRTIO} >{directory}/driver/unbind
         echo identity >{directory}/iommu_group/type"
    ));
    routes::reserve_huge_pages(16);
    physical::one_buffer_serves_both_devices([NVME_DISK, Disk { route: "none", ..VIRTIO_DISK }]);
}
