//! A kernel that finds NVMe and virtio-blk disks and exercises each: first by polling, and then under
//! an async executor that sleeps until the disk interrupts. It has no heap. It overwrites the second
//! MiB of every disk that it finds, and changes the FAT file system in the first partition.
#![no_std]
#![no_main]

#[macro_use]
mod console;
#[cfg_attr(target_arch = "x86_64", path = "arch/x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "arch/aarch64.rs")]
#[cfg_attr(target_arch = "riscv64", path = "arch/riscv64.rs")]
mod arch;
mod executor;
mod fat;
mod interrupts;
mod machine;
mod pages;
mod pattern;
mod pci;

use blkring_core::driver::Driver;
use blkring_core::{AsyncDisk, AsyncQueue, Disk, Error, ErrorKind, Interrupt, Queue, Slot};
use blkring_drivers::{nvme, virtio};
use interrupts::Source;
use machine::HAL;
use pattern::DEPTH;

const BOUNCE_BYTES: usize = 16 << 10;

/// The boot stub calls this once, with a stack and with interrupts masked.
#[allow(unsafe_code, reason = "the boot stub calls it by its unmangled name")]
#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    arch::start_interrupt_controller();
    match exercise_all_disks() {
        Ok(0) => println!("FAILED: no disk found"),
        Ok(_) if pages::in_use() != 0 => println!("FAILED: {} pages were leaked", pages::in_use()),
        Ok(disks) => {
            // This would hang if the timer, on which the time-outs depend, did not work.
            while interrupts::count(Source::Timer) == 0 {
                arch::wait_for_interrupt();
            }
            println!("PASSED: {disks} disks, and all memory was freed");
            console::halt(true);
        }
        Err(error) => println!("FAILED: {error}"),
    }
    console::halt(false)
}

#[allow(unsafe_code, reason = "takes ownership of the machine's device registers")]
fn exercise_all_disks() -> Result<usize, Error> {
    let mut disks = 0;
    // SAFETY: this function runs only once, and nothing else in the kernel uses PCI.
    for function in unsafe { pci::disks() } {
        let function = function?;
        println!("{:?} at PCI {}", function.kind, function.address);
        disks += match function.kind {
            pci::Kind::Nvme => run_nvme(&function)?,
            pci::Kind::VirtioBlk => run_virtio_pci(&function).map(|()| 1)?,
        };
    }

    // virtio-mmio has no bus to enumerate. The machine has a fixed range of slots, most of them
    // empty, so probe each one.
    for (slot, address) in arch::VIRTIO_MMIO.step_by(arch::VIRTIO_MMIO_BYTES).enumerate() {
        // SAFETY: the slot is one device's registers, and only its driver gets them.
        let registers = unsafe { machine::registers(address, arch::VIRTIO_MMIO_BYTES) };
        if let Ok(transport) = virtio::MmioTransport::new(registers) {
            println!("VirtioBlk at MMIO {address:#x}");
            arch::enable_virtio_mmio_interrupt(slot);
            run_virtio_mmio(transport)?;
            disks += 1;
        }
    }
    Ok(disks)
}

/// Returns the number of namespaces.
fn run_nvme(function: &pci::Function) -> Result<usize, Error> {
    let vector = function.enable_msix()? - 1;
    // The IDs select the workarounds that some drives need.
    let (ids, mut config) = (function.read_config(0), nvme::Config::default());
    config.pci_id = Some((ids as u16, (ids >> 16) as u16));
    let controller = nvme::Controller::on_pci(function.bar(0)?, HAL, config)?;
    let mut namespaces = 0;
    for id in controller.namespaces() {
        let driver = controller.queue(&controller.namespace(id?)?, DEPTH, Some(vector))?;
        exercise(Queue::new(driver, &mut [const { Slot::new() }; DEPTH])?, &|| ())?;
        namespaces += 1;
    }
    controller.shutdown().map(|()| namespaces)
}

fn run_virtio_pci(function: &pci::Function) -> Result<(), Error> {
    let read_word = |offset| function.read_config(offset);
    let transport = virtio::PciTransport::new(read_word, |bar| function.bar(bar).ok())?;
    let transport = transport.with_msix(function.enable_msix()?);
    let device = virtio::Device::on_pci(transport, HAL, virtio::Config::default())?;
    exercise(device.queue(&mut [const { Slot::new() }; DEPTH])?, &|| ())
}

fn run_virtio_mmio(transport: virtio::MmioTransport) -> Result<(), Error> {
    let device = virtio::Device::on_mmio(transport, HAL, virtio::Config::default())?;
    // The interrupt is edge-triggered, so the line must be low for the next one to be seen.
    let acknowledge = || while device.acknowledge_interrupt() {};
    exercise(device.queue(&mut [const { Slot::new() }; DEPTH])?, &acknowledge)
}

/// The I/O itself, which is the same for every driver. `acknowledge` lowers the interrupt line.
fn exercise(mut queue: Queue<'_, impl Driver>, acknowledge: &dyn Fn()) -> Result<(), Error> {
    pattern::write_and_verify(&mut queue)?;

    let (for_queue, for_disk) = (Interrupt::<DEPTH>::new(), Interrupt::new());
    let handler = |source| match source {
        Source::Device => {
            acknowledge();
            for_queue.wake();
            for_disk.wake();
        }
        Source::Timer => {
            for_queue.tick();
            for_disk.tick();
        }
    };
    let task = async {
        let queue = AsyncQueue::new(queue, &for_queue)?;
        pattern::verify_concurrently(&queue).await?;
        let disk = Disk::new(queue.into_inner(), HAL.buffer(BOUNCE_BYTES)?)?;
        fat::copy_and_remove(AsyncDisk::new(disk, &for_disk)?).await?;
        Ok::<_, Error>(())
    };
    // The line may have been raised while there was no handler.
    acknowledge();
    let count_before = interrupts::count(Source::Device);
    interrupts::with_handler(&handler, || executor::block_on(task))?;
    match interrupts::count(Source::Device) - count_before {
        0 => return Err(Error::new(ErrorKind::Io, &"the disk never interrupted")),
        count => println!("  took {count} interrupts"),
    }
    Ok(())
}
