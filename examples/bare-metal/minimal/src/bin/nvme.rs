//! Reads one block with blkring's NVMe driver.
#![no_std]
#![no_main]

use blkring_core::{Error, ErrorKind, Queue, Request, Slot};
use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::{Config, Controller};
use minimal::{BLOCK_BYTES, Machine};

#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    minimal::measure(|| read_first_byte().map_err(|error| error.message()))
}

fn read_first_byte() -> Result<u8, Error> {
    minimal::enable_disk();
    // SAFETY: this function runs once, and BAR 0 holds the controller's registers.
    let (machine, bar) = unsafe { (Machine::new()?, minimal::bar(0).ok_or(ErrorKind::NotFound)?) };
    // SAFETY: there is no IOMMU, so the HAL's physical addresses are valid for the controller.
    let controller = unsafe { Controller::new(bar, &machine, Config::default()) }?;
    let namespace = controller.namespace(1)?;
    let mut slots = [Slot::new()];
    let mut queue = Queue::new(controller.queue(&namespace, 1, None)?, &mut slots)?;
    let request = Request::read(0, machine.alloc(BLOCK_BYTES, BLOCK_BYTES)?);
    Ok(queue.execute(request)?.try_into_buffer()?[0])
}
