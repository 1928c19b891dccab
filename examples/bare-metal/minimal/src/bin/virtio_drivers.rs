//! Reads one block with the `virtio-drivers` crate, for comparison.
#![no_std]
#![no_main]

use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering};

use minimal::{BLOCK_BYTES, DMA_BYTES, DMA_PAGES, PCI_ECAM_BASE, PCI_SLOT};
use virtio_drivers::device::blk::VirtIOBlk;
use virtio_drivers::transport::pci::PciTransport;
use virtio_drivers::transport::pci::bus::{Cam, DeviceFunction, MmioCam, PciRoot};
use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    minimal::measure(read_first_byte)
}

fn read_first_byte() -> Result<u8, &'static str> {
    static mut BLOCK: [u8; BLOCK_BYTES] = [0; _];
    minimal::enable_disk();
    // SAFETY: the boot stub has mapped the configuration space, and there is one thread.
    let mut root = PciRoot::new(unsafe { MmioCam::new(PCI_ECAM_BASE as *mut u8, Cam::Ecam) });
    let function = DeviceFunction { bus: 0, device: PCI_SLOT, function: 0 };
    let transport = PciTransport::new::<Machine, _>(&mut root, function).or(Err("no device"))?;
    let mut disk = VirtIOBlk::<Machine, _>::new(transport).or(Err("the device did not start"))?;
    let block = &raw mut BLOCK;
    // SAFETY: this function runs once, and nothing else uses the static.
    let block = unsafe { &mut *block };
    disk.read_blocks(0, block).or(Err("the read failed"))?;
    Ok(block[0])
}

struct Machine;

// SAFETY: each page is zeroed and handed out once. Memory is identity-mapped, and DMA is coherent.
unsafe impl Hal for Machine {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        static USED_BYTES: AtomicUsize = AtomicUsize::new(0);
        let offset = USED_BYTES.fetch_add(pages * PAGE_SIZE, Ordering::Relaxed);
        assert!(offset + pages * PAGE_SIZE <= DMA_BYTES);
        let start = (&raw mut DMA_PAGES).cast::<u8>().wrapping_add(offset);
        (start.addr() as PhysAddr, NonNull::new(start).unwrap())
    }

    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, _: usize) -> NonNull<u8> {
        NonNull::new(address as *mut u8).unwrap()
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        buffer.as_ptr().expose_provenance() as PhysAddr
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}
