//! The PCI commands, and I/O over VFIO on QEMU's NVMe controllers, inside a guest.

use blkring_tests::checks;
use blkring_tests::guest::{self, Guest, SLOTS, ZONED};
use serde_json::Value;

use crate::copy_memory::cpu_copied_bytes;
use crate::shell::{MIB, Shell, assert_same, random_bytes};

const PLAIN: &str = SLOTS[0];
const ZNS: &str = SLOTS[1];
const SOURCE_BYTES: usize = 3 * MIB + 77;

#[test]
#[ignore = "needs the guest; run tests/run"]
fn devices_are_bound_used_and_unbound() {
    if guest::inside() {
        return checks![
            list_and_bind,
            bench_and_copy,
            zones,
            copy_zones,
            copy_between_drives,
            without_an_iommu,
            unbind
        ];
    }
    let mut guest = Guest::new();
    let (disk, zoned) = (guest.image("disk", 8 << 20), guest.image("zoned", 24 << 20));
    let second_zoned = guest.image("second_zoned", 24 << 20);
    disk.write(0, b"precious");
    let mut source = random_bytes(1, SOURCE_BYTES);
    source[MIB..2 * MIB].fill(0);
    std::fs::write(guest.directory().join("source"), &source).unwrap();
    guest.nvme("", &[(&disk, "")]);
    guest.nvme("", &[(&zoned, ZONED), (&second_zoned, ZONED)]);
    guest.setup("load vfio_iommu_type1; load vfio_pci; load nvme").to_vfio(ZNS);
    guest.setup(&format!("until ls /sys/bus/pci/devices/{PLAIN}/nvme/*/*n1; do sleep 0.1; done"));
    guest.run_this_test();

    assert_same(&disk.read(0, SOURCE_BYTES), &source);
    let back = std::fs::read(guest.directory().join("back")).unwrap();
    assert_same(&back, &disk.read(0, 8 * MIB));
    assert!(back[SOURCE_BYTES..].chunks(64).all(|part| part != [0; 64]), "the pattern is kept");
    assert_same(&zoned.read(0, SOURCE_BYTES), &source);
    assert_same(&second_zoned.read(0, SOURCE_BYTES), &source);
}

fn plain_device(shell: &Shell) -> Value {
    let devices = shell.json("blkring list");
    devices.as_array().unwrap().iter().find(|device| device["address"] == PLAIN).unwrap().clone()
}

fn list_and_bind() {
    let shell = Shell::new();
    let device = plain_device(&shell);
    assert_eq!((&device["kind"], &device["driver"]), (&"nvme".into(), &"nvme".into()));
    let disk = device["disks"][0].as_str().unwrap();
    let generic = disk.replace("nvme", "ng");
    shell.ok(&format!("until [ -e /dev/{generic} ]; do sleep 0.1; done"));
    shell.fails(&format!("blkring copy /dev/{disk} nvme-uring:/dev/{generic}"), "onto itself");

    shell.fails(&format!("blkring doctor {PLAIN}"), &format!("blkring bind {PLAIN}"));
    shell.fails("blkring bind 01:00.0", "--force");
    shell.fails("blkring bind 01:00.0 --force --no-iommu", "is behind an IOMMU");
    assert!(shell.ok("blkring bind 01:00.0 --force").contains("now bound to vfio-pci"));
    assert!(shell.ok("blkring list").contains(&format!("nvme-pci:{PLAIN}")));
    assert!(shell.ok("blkring doctor").contains("is viable"));
}

fn bench_and_copy() {
    let shell = Shell::new();
    for options in ["--rw randrw --queues 2", "--rw write --poll --bs 64k"] {
        let line = format!("blkring bench nvme-pci:{PLAIN} --verify --force --count 200 {options}");
        assert_eq!(shell.json(&line)["ios"], 200);
    }
    shell.fails(&format!("blkring copy nvme-pci:{PLAIN} nvme-pci:01:00.0?nsid=1"), "onto itself");
    shell.ok(&format!("blkring copy /share/source nvme-pci:{PLAIN}"));
    shell.ok(&format!("blkring copy nvme-pci:{PLAIN} /share/back"));
}

/// Each zone's state, and how much of it is written.
fn zone_usage(shell: &Shell, uri: &str) -> Vec<(String, u64)> {
    let fill = |zone: &Value| {
        let written = zone["write-pointer"].as_u64().unwrap() - zone["start"].as_u64().unwrap();
        (zone["state"].as_str().unwrap().to_owned(), written)
    };
    shell.json(&format!("blkring zone report {uri}")).as_array().unwrap().iter().map(fill).collect()
}

fn zones() {
    let (shell, uri) = (Shell::new(), format!("nvme-pci:{ZNS}"));
    let append = format!("head -c 8192 /share/source | blkring zone append {uri} --offset 8M");
    assert_eq!(shell.ok(&format!("{append}; {append}")), "8388608\n8396800\n");
    shell.ok(&format!("blkring zone finish {uri} --offset 16M; blkring zone close {uri} --all"));
    let expected = [("empty", 0), ("closed", 16384), ("full", 6 << 20)];
    assert_eq!(zone_usage(&shell, &uri), expected.map(|(state, bytes)| (state.to_owned(), bytes)));
    assert!(shell.ok(&format!("blkring zone report {uri}")).contains("█│ 100%"));
    shell.fails(&format!("echo | blkring write {uri} --offset 8M"), "write pointer");

    // At depth 1 there is one writer, which continues where the appends ended.
    shell.ok(&format!("blkring bench {uri} --rw write --depth 1 --count 10 --verify --force"));
    assert_eq!(zone_usage(&shell, &uri)[1].1, 16384 + 40960);
    shell.ok(&format!("blkring bench {uri} --rw randrw --bs 1280k --count 24 --verify --force"));
}

fn copy_zones() {
    let (shell, uri) = (Shell::new(), format!("nvme-pci:{ZNS}"));
    shell.ok(&format!(
        "blkring zone reset {uri} --offset 8M; blkring zone reset {uri} --offset 16M"
    ));
    shell.ok(&format!("blkring copy /share/source {uri}; blkring copy {uri} {uri}?nsid=2"));
    let written = zone_usage(&shell, &format!("{uri}?nsid=2")).into_iter().map(|(_, bytes)| bytes);
    assert!(written.eq([SOURCE_BYTES.next_multiple_of(4096) as u64, 0, 0]));
    shell.fails(&format!("blkring copy {uri}?nsid=1 {uri}"), "onto itself");
    shell.fails(&format!("blkring copy nvme-pci:{PLAIN} {uri}"), "beyond a zone's capacity");
}

/// The IOMMU is made to pass the device's addresses through, as under `iommu=pt`.
fn without_an_iommu() {
    let shell = Shell::new();
    guest::shell(&format!(
        "load uio_pci_generic
         cd /sys/bus/pci/devices/{PLAIN}
         echo {PLAIN} >driver/unbind
         echo identity >iommu_group/type"
    ));
    assert!(shell.warning("blkring bind 01:00.0 --no-iommu").contains("overwriting any memory"));
    let uri = format!("nvme-pci:{PLAIN}?iommu=none");
    assert!(shell.ok("blkring list").contains(&uri));
    assert_eq!(plain_device(&shell)["no-iommu"], true);
    shell.fails(&format!("blkring doctor {PLAIN}"), "nr_hugepages");

    guest::shell("echo 32 >/proc/sys/vm/nr_hugepages");
    assert!(shell.ok(&format!("blkring doctor {PLAIN}")).contains("uio_pci_generic"));
    shell.ok(&format!("blkring copy '{uri}' physical && cmp physical /share/back"));
}

/// The two controllers are in different IOMMU groups, and both use the same buffers.
fn copy_between_drives() {
    let group = |address| std::fs::read_link(format!("/sys/bus/pci/devices/{address}/iommu_group"));
    assert_ne!(group(PLAIN).unwrap(), group(ZNS).unwrap());
    let (shell, source) = (Shell::new(), format!("nvme-pci:{ZNS} --length {}", 3 * MIB));
    shell.ok(&format!("blkring zero nvme-pci:{PLAIN} --offset 0 --length 3M"));
    // The host compares the destination with the source afterwards.
    assert_eq!(cpu_copied_bytes(&shell, &format!("{source} nvme-pci:{PLAIN}")), 0);
}

fn unbind() {
    let shell = Shell::new();
    assert!(shell.ok("blkring unbind 01:00.0").contains("now bound to nvme"));
    assert_eq!(plain_device(&shell)["driver"], "nvme");
}
