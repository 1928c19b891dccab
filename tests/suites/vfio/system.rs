//! Address parsing, `list`, `bind`, `unbind` and `doctor`, against a fake sysfs.

use blkring::ErrorKind;
use blkring::vfio::{Check, Contents, DeviceKind, Finding, PciAddress, Severity};

use crate::fake_sysfs::{BRIDGE, DISK_BYTES, Machine, NETWORK, NVME, VIRTIO_BLK};

const DISK: &str = "0000:01:00.0";
const OTHER: &str = "0000:01:00.1";

fn pci(address: &str) -> PciAddress {
    address.parse().unwrap()
}

/// A machine whose kernel has a blank NVMe disk with one partition.
fn machine_with_disk() -> Machine {
    let machine = Machine::new();
    let controller = machine.add(DISK, NVME, "nvme", Some(7)) + "/nvme/nvme0";
    machine.write(&format!("{controller}/state"), "live\n");
    machine.add_disk(&controller, "nvme0n1");
    machine.write("sys/block/nvme0n1/nvme0n1p1/partition", "1\n");
    machine.write("sys/block/nvme0n1/nvme0n1p1/dev", "259:1\n");
    machine
}

#[track_caller]
fn assert_refused(machine: &Machine, address: &str, contents: Contents, cause: &str) -> ErrorKind {
    let error = machine.system().bind(pci(address), contents).unwrap_err();
    let message = error.to_string();
    assert!(message.contains(cause) && !message.contains('\n'), "{message}");
    assert_eq!(machine.read(&format!("sys/bus/pci/devices/{address}/driver_override")), "(null)\n");
    assert_eq!(machine.read("sys/bus/pci/drivers_probe"), "");
    error.kind()
}

#[track_caller]
fn finding(machine: &Machine, check: Check) -> Finding {
    let findings = machine.system().doctor(Some(pci(DISK))).unwrap();
    findings.into_iter().find(|finding| finding.check == check).unwrap()
}

#[test]
fn addresses_parse_in_every_accepted_form() {
    for (text, expected) in [
        ("0000:01:00.0", DISK),
        ("01:00.0", DISK),
        ("1:0.0", DISK),
        ("3B:1F.7", "0000:3b:1f.7"),
        ("10000:e1:00.0", "10000:e1:00.0"),
        ("/sys/bus/pci/devices/0000:01:00.0/", DISK),
        ("/sys/devices/pci0000:00/0000:00:1c.0/0000:01:00.0", DISK),
    ] {
        assert_eq!(pci(text).to_string(), expected);
    }
    let machine = machine_with_disk();
    assert_eq!(pci(machine.path("sys/block/nvme0n1").to_str().unwrap()), pci(DISK));
    for wrong in ["", "nvme0", "01:00", "01:20.0", "01:00.8", "100:00.0", "+1:00.0", "0:0:0:0.0"] {
        let error = wrong.parse::<PciAddress>().unwrap_err();
        assert!(error.to_string().contains("not a PCI address"), "{wrong}: {error}");
    }
}

#[test]
fn list_shows_storage_in_order() {
    let machine = machine_with_disk();
    machine.add("0000:00:05.0", VIRTIO_BLK, "vfio-pci", None);
    machine.add("0000:02:00.0", NETWORK, "e1000e", Some(8));
    let [virtio, nvme] = &machine.system().list().unwrap()[..] else { panic!("not two devices") };
    assert_eq!((virtio.kind, virtio.iommu_group), (DeviceKind::VirtioBlk, None));
    assert_eq!(virtio.uri().unwrap(), "virtio-pci:0000:00:05.0");
    assert!(virtio.is_bound() && virtio.disks.is_empty());
    assert_eq!((nvme.vendor_id, nvme.iommu_group, nvme.numa_node), (0x144d, Some(7), None));
    assert_eq!(nvme.driver.as_deref(), Some("nvme"));
    assert_eq!(nvme.disks, ["nvme0n1"]);
    assert_eq!(Machine::new().system().list().unwrap(), []);
}

#[test]
fn bind_refuses_a_device_in_use_even_by_force() {
    let mounts = "proc/self/mountinfo";
    for (file, text, cause) in [
        (mounts, "1 0 259:1 / /my\\040data rw - ext4 /dev/root rw", "p1 is mounted on /my data"),
        (mounts, "1 0 0:33 / /home rw - btrfs /dev/nvme0n1 rw", "n1 is mounted on /home"),
        ("proc/swaps", "Filename\n/dev/nvme0n1p1 partition 1 0 -2", "active swap"),
        ("sys/block/nvme0n1/nvme0n1p1/holders/dm-3", "", "part of /dev/dm-3"),
    ] {
        let machine = machine_with_disk();
        machine.write(file, text);
        assert_eq!(assert_refused(&machine, DISK, Contents::Any, cause), ErrorKind::Busy);
    }
    for node in ["dev/nvme0n1", "dev/nvme0n1p1", "dev/nvme0", "dev/ng0n1"] {
        let machine = machine_with_disk();
        machine.open_in_process(node);
        assert_refused(&machine, DISK, Contents::Any, "open in process 4242 (postgres)");
    }
}

#[test]
fn bind_finds_the_mounts_of_a_multipath_namespace() {
    let machine = Machine::new();
    let controller = machine.add(DISK, NVME, "nvme", Some(7)) + "/nvme/nvme3";
    machine.add_disk(&controller, "nvme1c3n2");
    machine.add_disk("sys/devices/virtual/nvme-subsystem/nvme-subsys1", "nvme1n2");
    machine.write("proc/self/mountinfo", "1 0 259:0 / /srv rw - xfs /dev/nvme1n2 rw");
    assert_refused(&machine, DISK, Contents::Any, "/dev/nvme1n2 is mounted on /srv");
}

#[test]
fn bind_refuses_a_device_that_holds_data() {
    for (offset, bytes, cause) in [
        (1080, &b"\x53\xef"[..], "/dev/nvme0n1 holds an ext4 file system; --force"),
        (512, b"EFI PART", "holds a GPT partition table"),
        (70_000, b"?", "holds data"),
        (DISK_BYTES - 1, b"?", "holds data"),
    ] {
        let machine = machine_with_disk();
        machine.write_disk("nvme0n1", offset, bytes);
        assert_refused(&machine, DISK, Contents::MustBeBlank, cause);
    }
}

#[test]
fn bind_refuses_what_it_cannot_inspect() {
    let machine = machine_with_disk();
    std::fs::remove_file(machine.path("dev/nvme0n1")).unwrap();
    assert_refused(&machine, DISK, Contents::MustBeBlank, "cannot check for data");
    machine.write(&format!("sys/bus/pci/devices/{DISK}/nvme/nvme0/state"), "connecting\n");
    assert_refused(&machine, DISK, Contents::MustBeBlank, "still looking");
}

#[test]
fn bind_refuses_devices_that_are_unsuitable_for_vfio() {
    let machine = machine_with_disk();
    machine.add("0000:00:1d.0", BRIDGE, "pcieport", Some(1));
    assert_refused(&machine, "0000:00:1d.0", Contents::Any, "bridge");
    machine.add("0000:04:00.0", NVME, "nvme", None);
    assert_refused(&machine, "0000:04:00.0", Contents::Any, "IOMMU is off");

    let interface = machine.add(OTHER, NETWORK, "e1000e", Some(7)) + "/net/eth0";
    assert_refused(&machine, OTHER, Contents::MustBeBlank, "neither NVMe nor virtio-blk");
    machine.write(&format!("{interface}/operstate"), "up\n");
    machine.link("sys/class/net/eth0", &interface);
    assert_refused(&machine, OTHER, Contents::Any, "eth0 is up");

    std::fs::remove_dir_all(machine.path("sys/bus/pci/drivers/vfio-pci")).unwrap();
    assert_refused(&machine, DISK, Contents::Any, "sudo modprobe vfio-pci");
    let missing = machine.system().bind(pci("09:00.0"), Contents::Any).unwrap_err();
    assert_eq!(missing.kind(), ErrorKind::NotFound);
}

#[test]
fn bind_restores_the_driver_if_the_vfio_probe_fails() {
    // The fake sysfs accepts the writes and binds nothing, as if vfio-pci's probe had failed.
    let machine = machine_with_disk();
    let error = machine.system().bind(pci(DISK), Contents::MustBeBlank).unwrap_err();
    assert!(error.to_string().contains("vfio-pci refused it"), "{error}");
    assert_eq!(machine.read(&format!("sys/bus/pci/devices/{DISK}/driver_override")), "\n");
    assert_eq!(machine.read("sys/bus/pci/drivers_probe").trim(), DISK);
}

#[test]
fn unbind_leaves_other_drivers_and_running_programs_alone() {
    let machine = machine_with_disk();
    let unchanged = machine.system().unbind(pci(DISK)).unwrap();
    assert_eq!(unchanged.previous_driver, unchanged.device.driver);
    machine.add(OTHER, NVME, "vfio-pci", Some(8));
    machine.open_in_process("dev/vfio/8");
    let error = machine.system().unbind(pci(OTHER)).unwrap_err();
    assert!(error.to_string().contains("process 4242"), "{error}");
    assert_eq!(machine.read("sys/bus/pci/drivers_probe"), "");
}

#[test]
fn doctor_finds_nothing_wrong_with_a_correct_set_up() {
    let machine = Machine::new();
    machine.add(DISK, NVME, "vfio-pci", Some(7));
    machine.add("0000:00:1d.0", BRIDGE, "pcieport", Some(7));
    machine.add(OTHER, NETWORK, "", Some(7));
    machine.add("0000:01:00.2", NETWORK, "mlx5_vfio_pci", Some(7));
    machine.add("0000:01:00.3", NETWORK, "xe-vfio-pci", Some(7));
    machine.add("0000:05:00.0", NVME, "nvme", Some(9));
    let findings = machine.system().doctor(None).unwrap();
    assert_eq!(findings.len(), 7, "{findings:?}");
    assert!(findings.iter().all(|f| f.severity == Severity::Fine && f.remedy.is_none()));
}

#[test]
fn doctor_says_why_the_iommu_is_off() {
    let machine = Machine::new();
    machine.add(DISK, NVME, "nvme", None);
    let absent = finding(&machine, Check::Iommu);
    assert!(absent.severity == Severity::Problem && absent.summary.contains("firmware"));
    machine.write("sys/firmware/acpi/tables/DMAR", "");
    assert!(finding(&machine, Check::Iommu).remedy.unwrap().contains("&intel_iommu=on "));
}

#[test]
fn doctor_names_only_the_options_that_keep_the_iommu_off() {
    for (table, options, edit) in [
        ("DMAR", "amd_iommu=off intel_iommu=off", Some(r"s/\bintel_iommu=off/intel_iommu=on/")),
        ("DMAR", "quiet intel_iommu=on,sm_on", None),
        ("IVRS", "iommu=off amd_iommu=off", Some(r"s/\bamd_iommu=off//; s/\biommu=off//")),
        ("IVRS", "quiet intel_iommu=off", None),
    ] {
        let machine = Machine::new();
        machine.add(DISK, NVME, "nvme", None);
        machine.write(&format!("sys/firmware/acpi/tables/{table}"), "");
        machine.write("proc/cmdline", options);
        let found = finding(&machine, Check::Iommu);
        assert_eq!(found.remedy.as_ref().and_then(|remedy| remedy.split('\'').nth(1)), edit);
        assert_eq!(found.summary.contains("dmesg"), edit.is_none(), "{found}");
    }
}

#[test]
fn doctor_does_not_mistake_no_iommu_mode_for_an_iommu() {
    let machine = Machine::new();
    machine.add(DISK, NVME, "vfio-pci", Some(0));
    machine.write("sys/kernel/iommu_groups/0/name", "vfio-noiommu\n");
    assert_eq!(machine.system().device(pci(DISK)).unwrap().iommu_group, None);
    assert!(finding(&machine, Check::Iommu).summary.starts_with("no IOMMU keeps"));
    assert!(finding(&machine, Check::Permission).summary.contains("noiommu-0 is missing"));
    machine.add(OTHER, NVME, "nvme", None);
    let for_another = machine.system().doctor(Some(pci(OTHER))).unwrap();
    assert!(for_another[0].summary.contains("off or absent"), "{for_another:?}");
}

#[test]
fn doctor_offers_no_command_that_would_not_help() {
    let machine = Machine::new();
    machine.add(DISK, BRIDGE, "pcieport", Some(7));
    let bridge = finding(&machine, Check::Driver);
    assert!(bridge.summary.contains("is a bridge") && bridge.remedy.is_none(), "{bridge}");

    let machine = Machine::new();
    machine.add(DISK, NVME, "vfio-pci", Some(7));
    std::fs::remove_file(machine.path("dev/vfio/7")).unwrap();
    machine.link("dev/vfio/7", "dev/vfio/7");
    let node = finding(&machine, Check::Permission);
    assert!(node.summary.contains("symbolic links") && node.remedy.is_none(), "{node}");
}

#[test]
fn doctor_names_what_blocks_a_group() {
    let machine = machine_with_disk();
    machine.add(OTHER, NETWORK, "e1000e", Some(7));
    machine.add("0000:01:00.2", VIRTIO_BLK, "virtio-pci", Some(7));
    assert_eq!(
        finding(&machine, Check::Group).to_string(),
        "IOMMU group 7 is not viable: 0000:01:00.0 shares it with 0000:01:00.1 (driver e1000e), \
         0000:01:00.2 (driver virtio-pci); run `sudo blkring bind --force 0000:01:00.1 && \
         sudo blkring bind 0000:01:00.2`"
    );
    assert_eq!(finding(&machine, Check::Driver).remedy.unwrap(), "sudo blkring bind 0000:01:00.0");
}

#[test]
fn doctor_warns_of_a_small_memlock_limit_unless_it_does_not_apply() {
    let machine = machine_with_disk();
    machine.write("proc/thread-self/limits", "Max locked memory   65536   65536   bytes\n");
    let small = finding(&machine, Check::Memlock);
    assert!(small.severity == Severity::Warning && small.summary.contains("64 KiB"));
    assert!(small.remedy.unwrap().contains("--memlock"));
    machine.write("proc/thread-self/status", "CapEff:\t0000000000004000\n");
    machine.write("proc/thread-self/uid_map", "         0          0 4294967295\n");
    assert_eq!(finding(&machine, Check::Memlock).severity, Severity::Fine);
    machine.write("proc/thread-self/uid_map", "         0       1000          1\n");
    assert_eq!(finding(&machine, Check::Memlock).severity, Severity::Warning);
}

#[test]
fn doctor_says_which_routes_are_available() {
    let machine = Machine::new();
    let directory = machine.add(DISK, NVME, "vfio-pci", Some(7));
    let routes = || finding(&machine, Check::Route).summary;
    assert!(routes().starts_with("iommu=container is available; iommu=iommufd is not available"));
    assert!(routes().contains("CONFIG_IOMMUFD"));

    machine.write(&format!("{directory}/vfio-dev/vfio3/dev"), "511:3\n");
    machine.write("dev/iommu", "");
    std::fs::remove_file(machine.path("dev/vfio/vfio")).unwrap();
    assert!(finding(&machine, Check::Permission).summary.contains("devices/vfio3 is missing"));
    machine.write("dev/vfio/devices/vfio3", "");
    assert_eq!(finding(&machine, Check::Permission).severity, Severity::Fine);
    assert!(routes().ends_with("iommu=iommufd is available"), "{}", routes());

    machine.open_in_process("dev/vfio/devices/vfio3");
    assert!(finding(&machine, Check::InUse).summary.contains("process 4242"));
}

#[test]
fn doctor_explains_what_no_iommu_needs() {
    const POOL: &str = "sys/kernel/mm/hugepages/hugepages-2048kB";
    let severities = |machine: &Machine| {
        [Check::Iommu, Check::HugePages, Check::Pagemap]
            .map(|check| finding(machine, check).severity)
    };
    let unbound = Machine::new();
    unbound.add(DISK, NVME, "nvme", None);
    assert_eq!(severities(&unbound), [Severity::Problem, Severity::Warning, Severity::Warning]);
    assert!(finding(&unbound, Check::Route).remedy.unwrap().contains("bind --no-iommu"));

    let machine = Machine::new();
    let directory = machine.add(DISK, NVME, "uio_pci_generic", None);
    for file in [&format!("{directory}/uio/uio2/dev"), &format!("{directory}/config"), "dev/uio2"] {
        machine.write(file, "");
    }
    machine.write(&format!("{POOL}/free_hugepages"), "3\n");
    machine.write(&format!("{POOL}/resv_hugepages"), "3\n");
    assert_eq!(severities(&machine), [Severity::Warning, Severity::Problem, Severity::Problem]);
    assert!(finding(&machine, Check::HugePages).remedy.unwrap().ends_with("/nr_hugepages"));
    assert!(finding(&machine, Check::Pagemap).summary.contains("CAP_SYS_ADMIN"));

    machine.write(&format!("{POOL}/free_hugepages"), "4\n");
    machine.write("proc/thread-self/status", "CapEff:\t0000000000200000\n");
    let findings = machine.system().doctor(None).unwrap();
    assert_eq!(findings.iter().map(|finding| finding.severity).max(), Some(Severity::Warning));
    machine.write("sys/kernel/security/lockdown", "none [integrity] confidentiality\n");
    assert!(finding(&machine, Check::Route).summary.contains("locked down"));
}

#[test]
fn binding_without_an_iommu_keeps_the_refusals() {
    let machine = Machine::new();
    let controller = machine.add(DISK, NVME, "nvme", None) + "/nvme/nvme0";
    machine.add_disk(&controller, "nvme0n1");
    let bind = |contents| machine.system().bind_without_iommu(pci(DISK), contents);
    crate::assert_fails(bind(Contents::MustBeBlank), "sudo modprobe uio_pci_generic");
    machine.write_disk("nvme0n1", 0, b"data");
    crate::assert_fails(bind(Contents::MustBeBlank), "holds data");
    machine.open_in_process("dev/nvme0n1");
    crate::assert_fails(bind(Contents::Any), "open in process 4242");
    assert_eq!(machine.read("sys/bus/pci/drivers_probe"), "");
}

/// The sizes are fractions of this machine's page, as a BAR of 16 KiB is of a page of 64 KiB.
#[test]
fn doctor_finds_a_bar_that_shares_its_page() {
    let page = rustix::param::page_size() as u64;
    let bar =
        |start: u64, size: u64| format!("{start:#018x} {:#018x} 0x140204\n", start + size - 1);
    let (base, small) = (0xfe00_0000, page / 4);
    for (ids, bars, neighbour, expected) in [
        (NVME, bar(base, page), base + page, None),
        (NVME, bar(base, small), base + page, None),
        (NVME, bar(base, small), base + small, Some((Severity::Problem, OTHER))),
        (NVME, bar(base + small, small), 0, Some((Severity::Problem, "does not start a page"))),
        (NVME, bar(base, page) + &bar(base + page + small, small), 0, None),
        (
            VIRTIO_BLK,
            bar(base, page) + &bar(base + page + small, small),
            0,
            Some((Severity::Warning, "BAR 1")),
        ),
    ] {
        let machine = Machine::new();
        machine.write(&(machine.add(DISK, ids, "vfio-pci", Some(7)) + "/resource"), &bars);
        machine.write(
            &(machine.add(OTHER, NETWORK, "", Some(8)) + "/resource"),
            &bar(neighbour, small),
        );
        let findings = machine.system().doctor(Some(pci(DISK))).unwrap();
        let found = findings.into_iter().find(|finding| finding.check == Check::Bar);
        assert_eq!(found.as_ref().map(|it| it.severity), expected.map(|it| it.0), "{bars}");
        if let Some((found, (_, cause))) = found.zip(expected) {
            let option = format!("pci=resource_alignment={}@{DISK}", page.ilog2());
            assert!(found.summary.contains(cause) && found.summary.ends_with(&option), "{found}");
        }
    }
}
