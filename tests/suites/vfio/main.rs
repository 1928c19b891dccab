//! Tests of VFIO and of the NVMe driver over it, against a fake sysfs and in the QEMU guest.

mod binding;
mod fake_sysfs;
mod harness;
mod lifetime;
mod memory;
mod nvme;
mod system;

use std::fmt::Debug;

use blkring::Device;
use blkring_tests::allocations::Counting;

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

/// Panics unless the result is an error whose message is one line and contains `expected`.
#[track_caller]
fn assert_fails<T: Debug>(result: blkring::Result<T>, expected: &str) -> blkring::Error {
    let error = result.unwrap_err();
    let message = error.to_string();
    assert!(message.contains(expected) && !message.contains('\n'), "{message}");
    error
}

/// Whether Bus Master Enable is set in the function's command register, as read through sysfs.
fn is_bus_master(address: &str) -> bool {
    std::fs::read(format!("/sys/bus/pci/devices/{address}/config")).unwrap()[4] & 4 != 0
}
