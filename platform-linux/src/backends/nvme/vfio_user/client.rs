//! The vfio-user commands. Nothing here is specific to NVMe.

use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use vfio_bindings::bindings::vfio;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::connection::{Connection, Reply, malformed};
use crate::wire::vfio_user;
use crate::wire::vfio_user::{Area, Capability, RegionAccess, RegionInfo, SparseAreas, Version};
use crate::{ErrorKind, Result};

const CAPABILITIES: &str = "{\"capabilities\":{\"max_msg_fds\":1,\"max_data_xfer_size\":4096}}\0";
const CONFIG: u32 = vfio::VFIO_PCI_CONFIG_REGION_INDEX;
/// The reply size that is allowed for a region's description and its list of mappable areas.
const REGION_INFO_BYTES: u32 = 1024;

/// PCI configuration space (PCI Local Bus 3.0, 6.1 and 6.8.2).
mod pci {
    pub(super) const VENDOR_AND_DEVICE: u64 = 0x00;
    pub(super) const COMMAND: u64 = 0x04;
    pub(super) const MEMORY_AND_BUS_MASTER: u16 = 0b110;
    pub(super) const INTX_DISABLE: u16 = 1 << 10;
    pub(super) const REVISION_AND_CLASS: u64 = 0x08;
    pub(super) const FIRST_CAPABILITY: u64 = 0x34;
    pub(super) const MAX_CAPABILITIES: usize = 48;
    pub(super) const MSIX_ID: u8 = 0x11;
    pub(super) const MSIX_ENABLE: u16 = 1 << 15;
}

pub(super) struct Client {
    pub(super) connection: Connection,
    /// The offset of MSI-X Message Control in configuration space, while MSI-X is enabled.
    msix_control: Option<u64>,
}

/// A BAR, and how much of it may be mapped.
pub(super) struct Bar {
    pub(super) bytes: u64,
    /// The file that backs it, and the BAR's offset in that file.
    pub(super) file: Option<(OwnedFd, u64)>,
    pub(super) mappable: Vec<Range<u64>>,
}

impl Client {
    pub(super) fn connect(path: &Path, timeout: Duration) -> Result<Self> {
        let mut connection = Connection::open(path, timeout)?;
        let client_version = Version { major: 0, minor: 1 };
        let reply = connection.call(
            vfio_user::VERSION,
            &[client_version.as_bytes(), CAPABILITIES.as_bytes()],
            None,
        );
        let reply = reply.map_err(|error| match error.kind() {
            ErrorKind::TimedOut => error.hint("it may be serving another client"),
            _ => error,
        })?;
        match reply.get::<Version>(0)?.major {
            0 => Ok(Self { connection, msix_control: None }),
            _ => Err(malformed("its protocol version is not 0")),
        }
    }

    pub(super) fn read<T: FromBytes>(&mut self, region: u32, offset: u64) -> Result<T> {
        let access = RegionAccess { offset, region, count: size_of::<T>() as u32 };
        let reply = self.connection.call(vfio_user::REGION_READ, &[access.as_bytes()], None)?;
        if !reply.payload.starts_with(access.as_bytes()) {
            return Err(malformed("it is for a different region or offset than the request"));
        }
        reply.get(size_of::<RegionAccess>())
    }

    pub(super) fn write<T: IntoBytes + Immutable>(
        &mut self,
        region: u32,
        offset: u64,
        value: T,
    ) -> Result<()> {
        let access = RegionAccess { offset, region, count: size_of::<T>() as u32 };
        let payload = [access.as_bytes(), value.as_bytes()];
        self.connection.call(vfio_user::REGION_WRITE, &payload, None).map(drop)
    }

    /// The vendor id and the device id.
    pub(super) fn ids(&mut self) -> Result<(u16, u16)> {
        Ok(self.read::<[u16; 2]>(CONFIG, pci::VENDOR_AND_DEVICE)?.map(u16::from_le).into())
    }

    /// The class, subclass and programming interface.
    pub(super) fn class(&mut self) -> Result<u32> {
        Ok(u32::from_le(self.read(CONFIG, pci::REVISION_AND_CLASS)?) >> 8)
    }

    /// Enables memory space and bus mastering, and disables INTx, which has no eventfd.
    pub(super) fn enable(&mut self) -> Result<()> {
        self.set_config_bits(pci::COMMAND, pci::MEMORY_AND_BUS_MASTER | pci::INTX_DISABLE)
    }

    /// Turns MSI-X on, and returns the number of vectors: 0 if the device has none.
    pub(super) fn enable_msix(&mut self) -> Result<u32> {
        let mut at: u8 = self.read(CONFIG, pci::FIRST_CAPABILITY)?;
        for _ in 0..pci::MAX_CAPABILITIES {
            // The two low bits of a pointer are reserved.
            at &= !3;
            if at == 0 {
                break;
            }
            let [id, next] = self.read::<[u8; 2]>(CONFIG, at.into())?;
            if id == pci::MSIX_ID {
                let control = *self.msix_control.insert(u64::from(at) + 2);
                self.set_config_bits(control, pci::MSIX_ENABLE)?;
                return self.count_vectors();
            }
            at = next;
        }
        Ok(0)
    }

    /// Disables MSI-X. SPDK would otherwise leave it enabled for its next client, and fail the
    /// controller if that client sets no eventfd for the vector.
    pub(super) fn disable_msix(&mut self) -> Result<()> {
        let Some(control) = self.msix_control.take() else { return Ok(()) };
        let old: u16 = self.read(CONFIG, control)?;
        self.write(CONFIG, control, old & !pci::MSIX_ENABLE.to_le())
    }

    pub(super) fn set_vector(&mut self, vector: u32, eventfd: BorrowedFd<'_>) -> Result<()> {
        let request = vfio_user::SetIrqs {
            argsz: size_of::<vfio_user::SetIrqs>() as u32,
            flags: vfio::VFIO_IRQ_SET_DATA_EVENTFD | vfio::VFIO_IRQ_SET_ACTION_TRIGGER,
            index: vfio::VFIO_PCI_MSIX_IRQ_INDEX,
            start: vector,
            count: 1,
        };
        self.connection.call(vfio_user::SET_IRQS, &[request.as_bytes()], Some(eventfd)).map(drop)
    }

    pub(super) fn map(
        &mut self,
        file: BorrowedFd<'_>,
        file_offset: u64,
        address: u64,
        size: u64,
    ) -> Result<()> {
        let argsz = size_of::<vfio_user::DmaMap>() as u32;
        let flags = vfio::VFIO_DMA_MAP_FLAG_READ | vfio::VFIO_DMA_MAP_FLAG_WRITE;
        let request = vfio_user::DmaMap { argsz, flags, file_offset, address, size };
        self.connection.call(vfio_user::DMA_MAP, &[request.as_bytes()], Some(file)).map(drop)
    }

    pub(super) fn unmap(&mut self, address: u64, size: u64) -> Result<()> {
        let argsz = size_of::<vfio_user::DmaUnmap>() as u32;
        let request = vfio_user::DmaUnmap { argsz, flags: 0, address, size };
        self.connection.call(vfio_user::DMA_UNMAP, &[request.as_bytes()], None).map(drop)
    }

    pub(super) fn bar(&mut self, index: u32) -> Result<Bar> {
        let request = RegionInfo { argsz: REGION_INFO_BYTES, index, ..RegionInfo::default() };
        let reply =
            self.connection.call(vfio_user::GET_REGION_INFO, &[request.as_bytes()], None)?;
        let info: RegionInfo = reply.get(0)?;
        let mappable = match info.flags & vfio::VFIO_REGION_INFO_FLAG_MMAP {
            0 => Vec::new(),
            _ => mappable_areas(&reply, &info)?,
        };
        let file = reply.fd.map(|fd| (fd, info.file_offset));
        Ok(Bar { bytes: info.size, file, mappable })
    }

    fn count_vectors(&mut self) -> Result<u32> {
        let request = vfio_user::IrqInfo {
            argsz: size_of::<vfio_user::IrqInfo>() as u32,
            index: vfio::VFIO_PCI_MSIX_IRQ_INDEX,
            ..vfio_user::IrqInfo::default()
        };
        let reply = self.connection.call(vfio_user::GET_IRQ_INFO, &[request.as_bytes()], None)?;
        Ok(reply.get::<vfio_user::IrqInfo>(0)?.count)
    }

    fn set_config_bits(&mut self, offset: u64, bits: u16) -> Result<()> {
        let old: u16 = self.read(CONFIG, offset)?;
        self.write(CONFIG, offset, old | bits.to_le())
    }
}

/// The areas that a sparse-mmap capability lists; without one, the whole region.
fn mappable_areas(reply: &Reply, info: &RegionInfo) -> Result<Vec<Range<u64>>> {
    let has_capabilities = info.flags & vfio::VFIO_REGION_INFO_FLAG_CAPS != 0;
    let mut at = if has_capabilities { info.cap_offset as usize } else { 0 };
    while at != 0 {
        let capability: Capability = reply.get(at)?;
        if u32::from(capability.id) == vfio::VFIO_REGION_INFO_CAP_SPARSE_MMAP {
            let count = reply.get::<SparseAreas>(at)?.count as usize;
            let area = |index| reply.get(at + size_of::<SparseAreas>() + index * size_of::<Area>());
            let range = |area: Area| area.offset..area.offset.saturating_add(area.size);
            return (0..count).map(|index| area(index).map(range)).collect();
        }
        if (1..=at).contains(&(capability.next as usize)) {
            return Err(malformed("its capabilities form a loop"));
        }
        at = capability.next as usize;
    }
    Ok(vec![Range { start: 0, end: info.size }])
}
