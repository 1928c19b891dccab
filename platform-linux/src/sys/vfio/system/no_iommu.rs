//! What a device needs in order to work without an IOMMU: VFIO's no-IOMMU mode or uio_pci_generic,
//! huge pages, and the right to read their physical addresses.

use std::path::PathBuf;

use super::doctor::{Check, Finding, Severity, check_nodes};
use super::{IOMMU_GROUPS, PciDevice, System, UIO_DRIVER, link_name, names_in, read};
use crate::Error;
use crate::sys::vfio::PciAddress;

const CAP_SYS_ADMIN: u32 = 21;
const HUGE_PAGE_POOL: &str = "sys/kernel/mm/hugepages/hugepages-2048kB";
/// How many more huge pages a remedy reserves than are known to be needed.
const SPARE_HUGE_PAGES: usize = 64;
/// This parameter exists only if the kernel was built with no-IOMMU mode.
pub(super) const ENABLE_NO_IOMMU_MODE: &str =
    "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";

impl System {
    /// The node of the group that VFIO's no-IOMMU mode has made up for a function, if it has.
    pub(in crate::sys::vfio) fn no_iommu_group_path(&self, address: PciAddress) -> Option<PathBuf> {
        let id = link_name(&self.device_path(address).join("iommu_group"))?;
        self.real_group(&id).is_none().then(|| self.node(&format!("vfio/noiommu-{id}")))
    }

    /// The name of the node that uio_pci_generic has made for a function, such as `uio0`.
    pub(in crate::sys::vfio) fn uio_name(&self, address: PciAddress) -> Option<String> {
        names_in(&self.device_path(address).join("uio")).pop()
    }

    /// Describes the process that has a function open without an IOMMU, if one does.
    pub(super) fn user_without_iommu(&self, address: PciAddress) -> Option<String> {
        match self.no_iommu_group_path(address) {
            Some(group) => self.user_of_node(&group),
            // This node is not opened as a test, because closing it would stop its user's DMA.
            None => self.opener_of(&self.node(&self.uio_name(address)?)),
        }
    }

    /// Returns a problem if an IOMMU translates the function's DMA, as it does unless the kernel has
    /// set it to pass through. Physical addresses would then fault.
    pub(super) fn check_untranslated(&self, device: &PciDevice) -> Option<Finding> {
        let (address, group) = (device.address, device.iommu_group?);
        let domain_type = read(&self.path(format!("{IOMMU_GROUPS}/{group}/type")));
        let summary = format!(
            "{address} is behind an IOMMU, so it cannot use physical addresses; leave out \
             --no-iommu and iommu=none"
        );
        (domain_type.as_deref() != Some("identity")).then(|| {
            Finding::problem(Check::Route, summary, &format!("sudo blkring bind {address}"))
        })
    }

    /// Checks everything that opening `device` with `iommu=none` needs, except free huge pages.
    pub(super) fn check_device_without_iommu(&self, device: &PciDevice) -> Vec<Finding> {
        let address = device.address;
        if let Some(problem) = self.check_untranslated(device) {
            return vec![problem];
        }
        if !device.no_iommu {
            let summary = format!("{address} is not bound for use without an IOMMU");
            return vec![Finding::problem(Check::Driver, summary, &bind_command(address))];
        }
        let (driver, nodes) = match self.no_iommu_group_path(address) {
            Some(group) => ("vfio-pci in no-IOMMU mode", [self.node("vfio/vfio"), group]),
            None => {
                let node = self.node(&self.uio_name(address).unwrap_or_else(|| "uio".into()));
                let driver = "uio_pci_generic, which has no MSI-X, so waiting busy-polls";
                (driver, [self.device_path(address).join("config"), node])
            }
        };
        let mut findings = vec![
            Finding::fine(Check::Driver, format!("{address} is bound to {driver}")),
            check_nodes(&nodes, &address.to_string()),
            self.check_physical_addresses(),
        ];
        findings.extend(self.check_lockdown());
        findings
    }

    /// Explains how a device that has no IOMMU could still be used, and what that would lack.
    pub(super) fn describe_no_iommu_route(&self, address: PciAddress) -> Vec<Finding> {
        let has_vfio_mode = self.path(ENABLE_NO_IOMMU_MODE).exists();
        let driver = if has_vfio_mode { "VFIO's no-IOMMU mode" } else { UIO_DRIVER };
        let summary = format!(
            "only iommu=none can work, through {driver}; the device could then overwrite any memory"
        );
        let route = Finding::problem(Check::Route, summary, &bind_command(address));
        let needs = [route, self.check_physical_addresses(), self.check_huge_pages()];
        // These are no obstacle until that route has been chosen.
        let soften = |finding: Finding| Finding {
            severity: finding.severity.min(Severity::Warning),
            ..finding
        };
        needs.into_iter().chain(self.check_lockdown()).map(soften).collect()
    }

    fn check_physical_addresses(&self) -> Finding {
        if self.has_capability(CAP_SYS_ADMIN) {
            Finding::fine(Check::Pagemap, "this process may read physical addresses")
        } else {
            missing_physical_addresses()
        }
    }

    /// A kernel in lockdown lets no process map a BAR through sysfs.
    fn check_lockdown(&self) -> Option<Finding> {
        let modes = read(&self.path("sys/kernel/security/lockdown"))?;
        let summary = "the kernel is locked down, as under Secure Boot, and so refuses direct \
                       access to PCI devices";
        (!modes.contains("[none]")).then(|| Finding::problem_without_remedy(Check::Route, summary))
    }

    pub(super) fn check_huge_pages(&self) -> Finding {
        self.check_free_huge_pages(1)
    }

    /// Returns an error if fewer than `count` huge pages are free.
    pub(crate) fn huge_page_shortfall(&self, count: usize) -> Option<Error> {
        let finding = self.check_free_huge_pages(count);
        (finding.severity == Severity::Problem).then(|| finding.into_error())
    }

    fn check_free_huge_pages(&self, needed: usize) -> Finding {
        let pool = self.path(HUGE_PAGE_POOL);
        if !pool.exists() {
            let summary = "iommu=none needs huge pages of 2 MiB, which this kernel does not offer";
            return Finding::problem_without_remedy(Check::HugePages, summary);
        }
        let count =
            |name| read(&pool.join(name)).and_then(|n| n.parse::<usize>().ok()).unwrap_or(0);
        let free = count("free_hugepages").saturating_sub(count("resv_hugepages"))
            + count("nr_overcommit_hugepages").saturating_sub(count("surplus_hugepages"));
        if free >= needed {
            return Finding::fine(Check::HugePages, format!("{free} huge pages of 2 MiB are free"));
        }
        let summary = format!(
            "iommu=none needs reserved huge pages of 2 MiB: at least {needed} more, and {free} are free"
        );
        let total = count("nr_hugepages") + needed + SPARE_HUGE_PAGES;
        let remedy = format!("echo {total} | sudo tee /{HUGE_PAGE_POOL}/nr_hugepages");
        Finding::problem(Check::HugePages, summary, &remedy)
    }
}

pub(in crate::sys::vfio) fn missing_physical_addresses() -> Finding {
    let summary = "iommu=none needs physical addresses, which /proc/self/pagemap shows only with \
                   CAP_SYS_ADMIN; run the program as root, outside any user namespace";
    Finding::problem_without_remedy(Check::Pagemap, summary)
}

fn bind_command(address: PciAddress) -> String {
    format!("sudo blkring bind --no-iommu {address}")
}
