//! Tests the two PCI drivers behind a virtio-iommu, inside a guest.

use blkring::ErrorKind;
use blkring::vfio::{Severity, System};
use blkring_tests::guest::{self, Guest, SLOTS};
use blkring_tests::{checks, conformance};

use crate::workloads::{map_under_load, transfer_scattered_pages};

const ALLOW_UNSAFE_INTERRUPTS: &str =
    "/sys/module/vfio_iommu_type1/parameters/allow_unsafe_interrupts";

#[test]
#[ignore = "needs QEMU and the guest's kernel; run tests/run"]
fn behind_a_virtio_iommu() {
    if guest::inside() {
        return checks![opening_needs_unsafe_interrupts, nvme_conforms, virtio_conforms];
    }
    let mut guest = Guest::new();
    let [nvme, virtio] = ["nvme", "virtio"].map(|name| guest.image(name, 8 << 20));
    guest.nvme("", &[(&nvme, "")]);
    guest.virtio_blk(&virtio, "num-queues=2");
    guest.with_virtio_iommu().to_vfio(&SLOTS[..2].join(" ")).run_this_test();
}

fn uris() -> [String; 2] {
    [format!("nvme-pci:{}", SLOTS[0]), format!("virtio-pci:{}", SLOTS[1])]
}

fn allow_unsafe_interrupts(on: bool) {
    std::fs::write(ALLOW_UNSAFE_INTERRUPTS, if on { "Y" } else { "N" }).unwrap();
}

/// A virtio-iommu does not remap interrupts, so VFIO refuses it unless told otherwise.
fn opening_needs_unsafe_interrupts() {
    allow_unsafe_interrupts(false);
    for uri in uris() {
        let error = blkring::open(uri).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{error}");
        assert!(error.to_string().contains("interrupt remapping"), "{error}");
        assert!(error.to_string().contains(ALLOW_UNSAFE_INTERRUPTS), "{error}");
    }
    let problems = || {
        let findings = System::new().doctor(None).unwrap().into_iter();
        findings.filter(|finding| finding.severity == Severity::Problem).collect::<Vec<_>>()
    };
    let [problem] = &problems()[..] else { panic!("doctor finds {:?}", problems()) };
    assert!(problem.summary.contains("interrupt remapping"), "{problem}");
    guest::shell(&problem.remedy.as_ref().unwrap().replace("sudo ", ""));
    assert_eq!(problems(), []);
}

fn nvme_conforms() {
    allow_unsafe_interrupts(true);
    conformance::run(&blkring::open(&uris()[0]).unwrap());
}

fn virtio_conforms() {
    allow_unsafe_interrupts(true);
    let device = blkring::open(&uris()[1]).unwrap();
    conformance::run(&device);
    map_under_load(&device, 4);
    transfer_scattered_pages(&device);
}
