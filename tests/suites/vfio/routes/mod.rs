//! Checks that hold for every value of the `iommu` key. The suite `extended` runs them too, for the
//! routes that Debian's kernel lacks.

#![allow(dead_code, reason = "each of the two suites uses only a part")]

pub(crate) mod numa;
pub(crate) mod physical;
pub(crate) mod release;

use blkring::vfio::{Check, Contents, PciAddress, Severity, System};
use blkring::{Device, Queue, Request};
use blkring_tests::conformance::{self, outcome};
use blkring_tests::guest::{self, Guest, SLOTS, shell};

/// A device of the guest, and how it is opened.
#[derive(Clone, Copy)]
pub(crate) struct Disk {
    pub(crate) scheme: &'static str,
    pub(crate) address: &'static str,
    /// The name of its image on the host.
    pub(crate) image: &'static str,
    /// The value of the `iommu` key.
    pub(crate) route: &'static str,
}

/// The devices that [`guest_with_disks`] attaches.
pub(crate) const fn disks(route: &'static str) -> [Disk; 2] {
    [
        Disk { scheme: "nvme-pci", address: SLOTS[0], image: "nvme", route },
        Disk { scheme: "virtio-pci", address: SLOTS[1], image: "virtio", route },
    ]
}

pub(crate) fn guest_with_disks(virtio_properties: &str) -> Guest {
    let mut guest = Guest::new();
    let [nvme, virtio] = disks("").map(|disk| guest.image(disk.image, 8 << 20));
    guest.nvme("", &[(&nvme, "")]);
    guest.virtio_blk(&virtio, &format!("num-queues=2,{virtio_properties}"));
    guest.with_two_numa_nodes();
    guest
}

impl Disk {
    pub(crate) fn pci(self) -> PciAddress {
        self.address.parse().unwrap()
    }

    pub(crate) fn sysfs(self) -> String {
        format!("/sys/bus/pci/devices/{}", self.address)
    }

    pub(crate) fn bind(self) {
        let bind = if self.route == "none" { System::bind_without_iommu } else { System::bind };
        bind(&System::new(), self.pci(), Contents::Any).unwrap();
    }

    /// Its URI without any key.
    pub(crate) fn plain_uri(self) -> String {
        format!("{}:{}", self.scheme, self.address)
    }

    pub(crate) fn try_open(self) -> blkring::Result<Device> {
        blkring::open(format!("{}?iommu={}", self.plain_uri(), self.route))
    }

    #[track_caller]
    pub(crate) fn open(self) -> Device {
        self.bind();
        self.try_open().unwrap()
    }

    /// What `doctor` finds to be a problem.
    pub(crate) fn problems(self) -> Vec<Check> {
        let findings = System::new().doctor(Some(self.pci())).unwrap();
        findings.iter().filter(|f| f.severity == Severity::Problem).map(|f| f.check).collect()
    }

    pub(crate) fn is_bus_master(self) -> bool {
        std::fs::read(self.sysfs() + "/config").unwrap()[4] & 4 != 0
    }

    /// Stalls the disk and leaves `count` reads in flight. QEMU's throttle lets the first request
    /// through, so one extra read goes ahead of them.
    pub(crate) fn stall_reads(self, device: &Device, queue: &mut Queue, count: usize) {
        guest::stall(self.image, true);
        outcome(queue, Request::read(0, device.buffer(64 << 10).unwrap())).unwrap();
        for buffer in device.buffers(count, 4096).unwrap() {
            queue.submit(Request::read(0, buffer)).unwrap();
        }
        queue.poll();
    }
}

pub(crate) fn reserve_huge_pages(count: usize) {
    shell(&format!("echo {count} >/proc/sys/vm/nr_hugepages"));
}

pub(crate) fn conforms(disk: Disk) {
    let device = disk.open();
    assert_eq!(device.property("iommu"), Some(disk.route.into()));
    conformance::run(&device);
}

/// Runs `work` on a thread with the uid of `nobody`. Linux keeps credentials per thread.
pub(crate) fn as_nobody(work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65534)).unwrap();
            work();
        });
    });
}

/// Panics unless the result is an error whose message is one line and contains `expected`.
#[track_caller]
pub(crate) fn assert_fails<T>(result: blkring::Result<T>, expected: &str) -> blkring::Error {
    let error = result.err().unwrap_or_else(|| panic!("it did not fail with {expected:?}"));
    let message = error.to_string();
    assert!(message.contains(expected) && !message.contains('\n'), "{message}");
    error
}
