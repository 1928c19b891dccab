//! Tests of VFIO and of the NVMe driver over it, against a fake sysfs and in the QEMU guest.

mod binding;
mod fake_sysfs;
mod harness;
mod lifetime;
mod memory;
mod no_iommu;
mod nvme;
mod routes;
mod system;

use blkring::Device;
use blkring_tests::allocations::Counting;
use routes::assert_fails;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Opens an NVMe controller. `query` is empty or starts with `?`.
#[track_caller]
fn open(address: &str, query: &str) -> Device {
    try_open(address, query).unwrap()
}

fn try_open(address: &str, query: &str) -> blkring::Result<Device> {
    blkring::open(format!("nvme-pci:{address}{query}"))
}

/// Whether Bus Master Enable is set in the function's command register, as read through sysfs.
fn is_bus_master(address: &str) -> bool {
    std::fs::read(format!("/sys/bus/pci/devices/{address}/config")).unwrap()[4] & 4 != 0
}
