//! A kernel that finds NVMe and virtio-blk disks, writes to each, reads back and verifies.
//! It has no heap and takes no interrupts. It overwrites the first MiB of every disk it finds.
#![no_std]
#![no_main]
// `sizes` builds the kernel without one driver or both.
#![cfg_attr(not(all(feature = "nvme", feature = "virtio")), allow(unused))]

#[macro_use]
mod console;
#[cfg_attr(target_arch = "x86_64", path = "arch/x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "arch/aarch64.rs")]
#[cfg_attr(target_arch = "riscv64", path = "arch/riscv64.rs")]
mod arch;
mod exercise;
mod machine;
mod pci;

use blkring_core::{Error, ErrorKind, Queue, Slot};
#[cfg(feature = "nvme")]
use blkring_drivers::nvme;
#[cfg(feature = "virtio")]
use blkring_drivers::virtio;
use exercise::{DEPTH, Exercise};
use machine::Machine;

/// The boot stub calls this once, with a stack.
#[allow(unsafe_code, reason = "the boot stub calls it by its unmangled name")]
#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    match exercise_all_disks() {
        Ok(0) => println!("FAILED: no disk found"),
        Ok(disks) => {
            println!("PASSED: {disks} disks");
            console::halt(true);
        }
        Err(error) => println!("FAILED: {error}"),
    }
    console::halt(false)
}

#[allow(unsafe_code, reason = "takes ownership of the machine's memory and device registers")]
fn exercise_all_disks() -> Result<usize, Error> {
    // SAFETY: `kernel_main` calls this function only once.
    let (machine, data_memory) = unsafe { Machine::new() };
    let mut exercise = Exercise::new(data_memory)?;

    // SAFETY: this function runs only once, and nothing else in the kernel uses PCI.
    for function in unsafe { pci::disks() } {
        let function = function?;
        println!("{:?} at PCI {}", function.kind, function.address);
        match function.kind {
            #[cfg(feature = "nvme")]
            pci::Kind::Nvme => run_nvme(function.bar(0)?, &machine, &mut exercise)?,
            #[cfg(feature = "virtio")]
            pci::Kind::VirtioBlk => {
                let read_word = |offset| function.read_config(offset);
                let transport = virtio::PciTransport::new(read_word, |bar| function.bar(bar).ok())?;
                run_virtio(transport, &machine, &mut exercise)?;
            }
            #[allow(unreachable_patterns)]
            _ => return Err(ErrorKind::Unsupported.into()),
        }
    }

    // virtio-mmio has no bus to enumerate. The machine has a fixed range of slots, most of them
    // empty, so probe each one.
    #[cfg(feature = "virtio")]
    for address in arch::VIRTIO_MMIO.step_by(arch::VIRTIO_MMIO_BYTES) {
        // SAFETY: the slot is one device's registers, and only its driver gets them.
        let registers = unsafe { machine::registers(address, arch::VIRTIO_MMIO_BYTES) };
        if let Ok(transport) = virtio::MmioTransport::new(registers) {
            println!("VirtioBlk at MMIO {address:#x}");
            run_virtio(transport, &machine, &mut exercise)?;
        }
    }
    Ok(exercise.disks_passed())
}

#[cfg(feature = "nvme")]
#[allow(unsafe_code, reason = "vouches that the HAL's addresses are valid for the controller")]
fn run_nvme(
    bar0: blkring_drivers::hal::Mmio,
    machine: &Machine,
    exercise: &mut Exercise,
) -> Result<(), Error> {
    // SAFETY: there is no IOMMU, so the HAL's physical addresses are valid for the controller.
    let controller = unsafe { nvme::Controller::new(bar0, machine, nvme::Config::default()) }?;
    for id in controller.namespaces() {
        let namespace = controller.namespace(id?)?;
        let mut slots = [const { Slot::new() }; DEPTH];
        let mut queue = Queue::new(controller.queue(&namespace, DEPTH, None)?, &mut slots)?;
        exercise.run(&mut queue)?;
        machine.report_memory(size_of_val(&controller) + size_of_val(&queue));
    }
    controller.shutdown()
}

#[cfg(feature = "virtio")]
#[allow(unsafe_code, reason = "vouches that the HAL's addresses are valid for the device")]
fn run_virtio(
    transport: impl virtio::Transport,
    machine: &Machine,
    exercise: &mut Exercise,
) -> Result<(), Error> {
    // SAFETY: there is no IOMMU, so the HAL's physical addresses are valid for the device. No other
    // driver has the device.
    let device = unsafe { virtio::Device::new(transport, machine, virtio::Config::default()) }?;
    let mut slots = [const { Slot::new() }; DEPTH];
    let mut queue = device.queue(&mut slots)?;
    exercise.run(&mut queue)?;
    machine.report_memory(size_of_val(&device) + size_of_val(&queue));
    Ok(())
}
