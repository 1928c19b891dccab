//! Where a function's memory BARs lie, and whether VFIO can map them.
//!
//! VFIO maps a BAR that is smaller than a page only if it starts a page and has that page to itself.
//! With pages of 64 KiB, that affects the usual 16 KiB BAR of an NVMe or virtio device.

use super::doctor::{Check, Finding, Severity};
use super::{DeviceKind, PCI_DEVICES, PciDevice, System, names_in, read};
use crate::sys::mmap::page_size;
use crate::sys::vfio::PciAddress;
use crate::sys::vfio::bar::BAR_COUNT;

/// The flag of a memory resource in a function's `resource` file.
const IORESOURCE_MEM: u64 = 0x200;

/// A memory BAR, in the CPU's physical address space.
pub(in crate::sys::vfio) struct MemoryBar {
    pub(in crate::sys::vfio) index: u8,
    pub(in crate::sys::vfio) start: u64,
    pub(in crate::sys::vfio) size_bytes: u64,
}

impl System {
    pub(in crate::sys::vfio) fn memory_bars(&self, address: PciAddress) -> Vec<MemoryBar> {
        let resources = read(&self.device_path(address).join("resource")).unwrap_or_default();
        let parse = |(line, index): (&str, u8)| {
            let mut fields = line.split(' ');
            let mut next = || u64::from_str_radix(fields.next()?.strip_prefix("0x")?, 16).ok();
            let (start, end, flags) = (next()?, next()?, next()?);
            let size_bytes = end.checked_sub(start)?.checked_add(1)?;
            (flags & IORESOURCE_MEM != 0).then_some(MemoryBar { index, start, size_bytes })
        };
        resources.lines().zip(0..BAR_COUNT as u8).filter_map(parse).collect()
    }

    /// Finds the BARs that the driver may need and that VFIO cannot map.
    pub(super) fn check_bars(&self, device: &PciDevice) -> Vec<Finding> {
        let mut bars = self.memory_bars(device.address);
        bars.retain(|bar| bar.index == 0 || device.kind != DeviceKind::Nvme);
        let check = |bar: &MemoryBar| self.check_bar(device.address, bar.index);
        let mut findings: Vec<_> = bars.iter().filter_map(check).collect();
        // Only root can read which BARs have a virtio device's registers, so the others may do.
        if findings.len() < bars.len() {
            findings.iter_mut().for_each(|finding| finding.severity = Severity::Warning);
        }
        findings
    }

    /// Returns a problem if a BAR cannot be mapped because of the page size.
    pub(in crate::sys::vfio) fn check_bar(
        &self,
        address: PciAddress,
        index: u8,
    ) -> Option<Finding> {
        let page_bytes = page_size() as u64;
        let mut bars = self.memory_bars(address).into_iter();
        let bar = bars.find(|bar| bar.index == index && bar.size_bytes < page_bytes)?;
        let cause = if bar.start.is_multiple_of(page_bytes) {
            format!("shares its page with {}", self.neighbour_in_page(&bar, page_bytes)?)
        } else {
            "does not start a page".to_owned()
        };
        let summary = format!(
            "VFIO cannot map BAR {index} of {address}, which has {} bytes and {cause}, since a page \
             has {page_bytes}; start Linux with pci=resource_alignment={}@{address}",
            bar.size_bytes,
            page_bytes.ilog2(),
        );
        Some(Finding::problem_without_remedy(Check::Bar, summary))
    }

    /// Names another BAR in the page that `bar` starts.
    fn neighbour_in_page(&self, bar: &MemoryBar, page_bytes: u64) -> Option<String> {
        let rest_of_page = bar.size_bytes..page_bytes;
        names_in(&self.path(PCI_DEVICES)).iter().find_map(|name| {
            let mut others = self.memory_bars(PciAddress::from_name(name)?).into_iter();
            let other =
                others.find(|it| rest_of_page.contains(&it.start.wrapping_sub(bar.start)))?;
            Some(format!("BAR {} of {name}", other.index))
        })
    }
}
