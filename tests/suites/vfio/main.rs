//! VFIO and the NVMe driver over it, against a made-up sysfs and in the guest.

mod binding;
mod fake_sysfs;
mod harness;
mod memory;
mod nvme;
mod system;

use std::fmt::Debug;

use blkring::Device;
use blkring_tests::allocations::Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Opens an NVMe controller. `rest` is empty or starts with `?`.
#[track_caller]
fn open(address: &str, rest: &str) -> Device {
    try_open(address, rest).unwrap()
}

fn try_open(address: &str, rest: &str) -> blkring::Result<Device> {
    blkring::open(format!("nvme-pci:{address}{rest}"))
}

/// Panics unless the result is an error of one line with these words in it.
#[track_caller]
fn assert_fails<T: Debug>(result: blkring::Result<T>, words: &str) -> blkring::Error {
    let error = result.unwrap_err();
    let message = error.to_string();
    assert!(message.contains(words) && !message.contains('\n'), "{message}");
    error
}

/// Whether the PCI function may do DMA, by the kernel's view of its command register.
fn is_bus_master(address: &str) -> bool {
    std::fs::read(format!("/sys/bus/pci/devices/{address}/config")).unwrap()[4] & 4 != 0
}
