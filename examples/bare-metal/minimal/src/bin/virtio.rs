//! Reads one block with blkring's virtio-blk driver.
#![no_std]
#![no_main]

use blkring_core::{Error, Request, Slot};
use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{Config, Device, PciTransport};
use minimal::{BLOCK_BYTES, Machine};

#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    minimal::measure(|| read_first_byte().map_err(|error| error.message()))
}

fn read_first_byte() -> Result<u8, Error> {
    minimal::enable_disk();
    // SAFETY: this function runs once.
    let machine = unsafe { Machine::new() }?;
    // SAFETY: the device's capabilities name the BAR that holds its registers.
    let transport = PciTransport::new(minimal::read_config, |bar| unsafe { minimal::bar(bar) })?;
    // SAFETY: there is no IOMMU, so the HAL's physical addresses are valid for the device.
    let device = unsafe { Device::new(transport, &machine, Config::default()) }?;
    let mut slots = [Slot::new()];
    let mut queue = device.queue(&mut slots)?;
    let request = Request::read(0, machine.alloc(BLOCK_BYTES, BLOCK_BYTES)?);
    Ok(queue.execute(request)?.try_into_buffer()?[0])
}
