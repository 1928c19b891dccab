//! Finds the disks on PCI bus 0. It also assigns their BARs, because the ARM and RISC-V machines
//! boot without firmware.
#![allow(
    unsafe_code,
    reason = "accesses PCI configuration space, and makes register windows from BARs"
)]

use blkring_core::{Error, ErrorKind};
use blkring_drivers::hal::Mmio;
use virtio_drivers::transport::pci::bus::{
    BarInfo, Cam, Command, ConfigurationAccess, DeviceFunction, DeviceFunctionInfo, MemoryBarType,
    MmioCam, PciRoot,
};

use crate::{arch, machine};

const BAD_BAR: Error = Error::new(ErrorKind::Protocol, &"a BAR is missing or too large");
const NO_MSIX: Error = Error::new(ErrorKind::Unsupported, &"the function has no MSI-X table");
const MSIX_CAPABILITY: u8 = 0x11;
const MSIX_ENABLE: u32 = 1 << 31;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Nvme,
    VirtioBlk,
}

/// A PCI function with memory decoding and bus mastering enabled.
pub struct Function {
    pub kind: Kind,
    pub address: DeviceFunction,
    bars: [Option<Mmio>; 6],
}

impl Function {
    pub fn bar(&self, index: u8) -> Result<Mmio, Error> {
        self.bars.get(usize::from(index)).copied().flatten().ok_or(BAD_BAR)
    }

    pub fn read_config(&self, offset: u8) -> u32 {
        configuration_space().read_word(self.address, offset)
    }

    /// Enables MSI-X, with every vector raising the kernel's device interrupt. Returns the number of
    /// vectors.
    pub fn enable_msix(&self) -> Result<u16, Error> {
        let root = PciRoot::new(configuration_space());
        let capability = root.capabilities(self.address).find(|found| found.id == MSIX_CAPABILITY);
        let offset = capability.ok_or(NO_MSIX)?.offset;
        let (header, table) = (self.read_config(offset), self.read_config(offset + 4));
        let vectors = (header >> 16 & 0x7ff) as u16 + 1;
        let bar = self.bar(table as u8 & 7)?;
        // An entry is the address, the data, and a control word whose low bit masks the vector.
        let entry = [arch::MSI_ADDRESS, 0, arch::MSI_DATA, 0];
        for (index, value) in entry.into_iter().cycle().take(4 * usize::from(vectors)).enumerate() {
            bar.register((table & !7) as usize + 4 * index).ok_or(NO_MSIX)?.write(value);
        }
        configuration_space().write_word(self.address, offset, header | MSIX_ENABLE);
        Ok(vectors)
    }
}

/// Enumerates the disks, and enables each one.
///
/// # Safety
/// It must be called only once, because it reassigns the BARs and hands out their registers.
pub unsafe fn disks() -> impl Iterator<Item = Result<Function, Error>> {
    let mut root = PciRoot::new(configuration_space());
    let mut free = arch::PCI_MMIO_WINDOW;
    root.enumerate_bus(0).filter_map(move |(address, info)| {
        let kind = kind_of(&info)?;
        Some(enable(&mut root, address, &mut free).map(|bars| Function { kind, address, bars }))
    })
}

fn configuration_space() -> MmioCam<'static> {
    // SAFETY: the boot stub has mapped the machine's configuration space, and there is one thread.
    unsafe { MmioCam::new(arch::PCI_ECAM_BASE as *mut u8, Cam::Ecam) }
}

fn kind_of(info: &DeviceFunctionInfo) -> Option<Kind> {
    match (info.class, info.subclass, info.vendor_id, info.device_id) {
        (0x01, 0x08, ..) => Some(Kind::Nvme),
        (.., 0x1af4, 0x1001 | 0x1042) => Some(Kind::VirtioBlk),
        _ => None,
    }
}

/// Assigns each memory BAR an address from `free`, and then enables the function.
fn enable(
    root: &mut PciRoot<MmioCam>,
    function: DeviceFunction,
    free: &mut core::ops::Range<u64>,
) -> Result<[Option<Mmio>; 6], Error> {
    let mut windows = [None; 6];
    root.set_command(function, Command::empty());
    for (index, bar) in (0..).zip(root.bars(function).map_err(|_| BAD_BAR)?) {
        let Some(BarInfo::Memory { address_type, size: size @ 1.., .. }) = bar else { continue };
        let start = free.start.next_multiple_of(size);
        free.start = start.checked_add(size).filter(|end| *end <= free.end).ok_or(BAD_BAR)?;
        match address_type {
            MemoryBarType::Width64 => root.set_bar_64(function, index, start),
            _ => root.set_bar_32(function, index, start as u32),
        }
        // SAFETY: the range was just assigned to this BAR and removed from `free`, so it belongs to
        // this function alone.
        windows[usize::from(index)] = Some(unsafe { machine::registers(start as _, size as _) });
    }
    root.set_command(function, Command::MEMORY_SPACE | Command::BUS_MASTER);
    Ok(windows)
}
