//! Diagnoses why opening a device through VFIO would fail, and suggests the command that fixes it.

use std::fmt;
use std::path::PathBuf;

use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;

use super::{DeviceKind, IOMMU_GROUPS, PciDevice, System, VFIO_DRIVER, names_in, read};
use crate::sys::vfio::{PciAddress, Route};
use crate::{Error, ErrorKind, Result};

/// Drivers that do no DMA of their own, so that a device bound to one leaves its IOMMU group
/// viable.
const NON_DMA_DRIVERS: [&str; 2] = ["pci-stub", "pcieport"];

/// One result of [`System::doctor`]. It prints as one line, remedy included.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// What was checked.
    pub check: Check,
    /// Whether it prevents the use of the device.
    pub severity: Severity,
    /// A description of the result.
    pub summary: String,
    /// The shell command that fixes it, if there is one.
    pub remedy: Option<String>,
}

/// What a [`Finding`] is about. It prints as a short name, such as `iommu`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Check {
    /// The IOMMU is on.
    Iommu,
    /// The kernel has vfio-pci.
    Module,
    /// `RLIMIT_MEMLOCK` allows enough memory to be pinned.
    Memlock,
    /// The device is bound to vfio-pci.
    Driver,
    /// No other device of the IOMMU group is bound to a kernel driver that does DMA.
    Group,
    /// This user may open the group.
    Permission,
    /// No other process has the group open.
    InUse,
    /// Which values of the URI key `iommu` can work.
    Route,
    /// VFIO can map the device's BARs, which it cannot always if they are smaller than a page.
    Bar,
    /// Huge pages are free, which `iommu=none` needs.
    HugePages,
    /// This process may read physical addresses, which `iommu=none` needs.
    Pagemap,
}

/// How much a [`Finding`] matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// The check passed.
    Fine,
    /// Some uses will fail.
    Warning,
    /// Opening will fail.
    Problem,
}

impl Finding {
    pub(super) fn fine(check: Check, summary: impl Into<String>) -> Self {
        Self { check, severity: Severity::Fine, summary: summary.into(), remedy: None }
    }

    pub(super) fn problem(check: Check, summary: impl Into<String>, remedy: &str) -> Self {
        Self { remedy: Some(remedy.to_owned()), ..Self::problem_without_remedy(check, summary) }
    }

    pub(in crate::sys::vfio) fn into_error(self) -> Error {
        let kind = match self.check {
            Check::Iommu | Check::Module | Check::Route | Check::Bar => ErrorKind::Unsupported,
            Check::Memlock | Check::HugePages => ErrorKind::OutOfMemory,
            Check::Driver | Check::Group | Check::InUse => ErrorKind::Busy,
            Check::Permission | Check::Pagemap => ErrorKind::PermissionDenied,
        };
        Error::new(kind, self.to_string())
    }

    /// A problem that no single command fixes.
    pub(super) fn problem_without_remedy(check: Check, summary: impl Into<String>) -> Self {
        Self { severity: Severity::Problem, ..Self::fine(check, summary) }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; run `{remedy}`"))
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Iommu => "iommu",
            Self::Module => "module",
            Self::Memlock => "memlock",
            Self::Driver => "driver",
            Self::Group => "group",
            Self::Permission => "permission",
            Self::InUse => "in-use",
            Self::Route => "route",
            Self::Bar => "bar",
            Self::HugePages => "huge-pages",
            Self::Pagemap => "pagemap",
        })
    }
}

impl System {
    /// Checks the machine, and the device at `address` or, without one, every device that is bound
    /// to vfio-pci or uio_pci_generic. It changes nothing.
    ///
    /// # Errors
    /// If there is no such device or, without an address, if sysfs is not mounted.
    pub fn doctor(&self, address: Option<PciAddress>) -> Result<Vec<Finding>> {
        let devices = match address {
            Some(address) => vec![self.device(address)?],
            None => self.list()?.into_iter().filter(|it| it.is_bound() || it.no_iommu).collect(),
        };
        let mut findings = if !devices.is_empty() && devices.iter().all(|it| it.no_iommu) {
            Vec::new()
        } else {
            vec![self.check_iommu(), self.check_module(), self.check_memlock()]
        };
        for device in &devices {
            findings.extend(self.check_device(device));
            let user = self.process_using(device);
            findings.extend(user.map(|user| Finding::problem_without_remedy(Check::InUse, user)));
        }
        Ok(findings)
    }

    fn check_iommu(&self) -> Finding {
        let groups = names_in(&self.path(IOMMU_GROUPS));
        let has_only_iommufd = self.node("iommu").exists() && !self.node("vfio/vfio").exists();
        let route = if has_only_iommufd { Route::Iommufd } else { Route::Container };
        match groups.iter().filter_map(|name| self.real_group(name)).count() {
            0 => self.missing_iommu(),
            _ if self.needs_unsafe_interrupts() => missing_interrupt_remapping(route),
            groups => Finding::fine(Check::Iommu, format!("the IOMMU is on, with {groups} groups")),
        }
    }

    /// Whether VFIO will refuse devices because their interrupts are not isolated. That shows only on
    /// x86, where the name of an interrupt controller starts with `IR-` if it is remapped.
    fn needs_unsafe_interrupts(&self) -> bool {
        let interrupts = read(&self.path("proc/interrupts")).unwrap_or_default();
        let is_waived =
            |route| read(&self.path(unsafe_interrupts_parameter(route))).as_deref() == Some("Y");
        interrupts.contains(" IO-APIC")
            && !interrupts.contains(" IR-")
            && !Route::AUTOMATIC.into_iter().any(is_waived)
    }

    /// Explains why there is no IOMMU. An ACPI DMAR or IVRS table means that the machine has one,
    /// and that Linux has not enabled it.
    pub(super) fn missing_iommu(&self) -> Finding {
        let has_table = |name| self.path("sys/firmware/acpi/tables").join(name).exists();
        // Linux enables AMD's IOMMU without any option.
        let (off, on) = if has_table("DMAR") {
            ("intel_iommu=off", "intel_iommu=on")
        } else if has_table("IVRS") {
            ("amd_iommu=off", "")
        } else {
            let summary = "the IOMMU is off or absent: turn on VT-d, AMD-Vi or the SMMU in the \
                           firmware, or give the virtual machine an IOMMU";
            return Finding::problem_without_remedy(Check::Iommu, summary);
        };
        let command_line = read(&self.path("proc/cmdline")).unwrap_or_default();
        let has = |option: &str| command_line.split([' ', ',']).any(|word| word == option);
        let off_options: Vec<_> =
            [off, "iommu=off"].into_iter().filter(|option| has(option)).collect();
        let (cause, edit) = if !off_options.is_empty() {
            let edits: Vec<_> =
                off_options.iter().map(|option| format!(r"s/\b{option}/{on}/")).collect();
            (format!("with {}", off_options.join(" and ")), edits.join("; "))
        } else if !on.is_empty() && !has(on) {
            (format!("without {on}"), format!("s/^GRUB_CMDLINE_LINUX=\"/&{on} /"))
        } else {
            let summary = "the IOMMU is off, though the firmware has one and Linux may use it; \
                           see `dmesg`";
            return Finding::problem_without_remedy(Check::Iommu, summary);
        };
        let apply = if self.path("boot/grub2").exists() {
            "grub2-mkconfig -o /boot/grub2/grub.cfg"
        } else {
            "update-grub"
        };
        let remedy = format!("sudo sed -i '{edit}' /etc/default/grub && sudo {apply}");
        let summary = format!(
            "the IOMMU is off, because Linux was started {cause} (a change needs a reboot)"
        );
        Finding::problem(Check::Iommu, summary, &remedy)
    }

    fn check_module(&self) -> Finding {
        if self.is_loaded(VFIO_DRIVER) {
            Finding::fine(Check::Module, "vfio-pci is loaded")
        } else {
            missing_module(VFIO_DRIVER)
        }
    }

    fn check_device(&self, device: &PciDevice) -> Vec<Finding> {
        let address = device.address;
        if device.no_iommu {
            let summary = format!(
                "no IOMMU keeps {address} from overwriting any memory; it opens only with iommu=none"
            );
            let warning =
                Finding { severity: Severity::Warning, ..Finding::fine(Check::Iommu, summary) };
            let mut findings = vec![warning];
            findings.extend(self.check_device_without_iommu(device));
            findings.push(self.check_huge_pages());
            // Through sysfs, uio_pci_generic's devices can map any BAR.
            if device.is_bound() {
                findings.extend(self.check_bars(device));
            }
            return findings;
        }
        let mut findings = vec![check_driver(device)];
        let Some(group) = device.iommu_group else {
            let summary = format!("{address} is in no IOMMU group");
            findings.push(Finding::problem_without_remedy(Check::Group, summary));
            findings.extend(self.describe_no_iommu_route(address));
            return findings;
        };
        findings.push(self.check_group(device, group));
        if device.is_bound() {
            findings.push(self.check_permission(address, group));
            findings.push(self.describe_routes(address, group));
        }
        findings.extend(self.check_bars(device));
        findings
    }

    pub(super) fn check_group(&self, device: &PciDevice, group: u32) -> Finding {
        let members = self.path(format!("{IOMMU_GROUPS}/{group}/devices"));
        let (mut blockers, mut remedies) = (Vec::new(), Vec::new());
        for member in self.devices_in(&members) {
            let Some(driver) = member.driver.as_deref() else { continue };
            // Variant drivers, such as mlx5_vfio_pci and xe-vfio-pci, are VFIO too.
            let is_compatible = NON_DMA_DRIVERS.contains(&driver)
                || driver.replace('_', "-").ends_with(VFIO_DRIVER);
            if member.address != device.address && !is_compatible {
                blockers.push(format!("{} (driver {driver})", member.address));
                remedies.push(release_command(&member));
            }
        }
        if blockers.is_empty() {
            return Finding::fine(Check::Group, format!("IOMMU group {group} is viable"));
        }
        let summary = format!(
            "IOMMU group {group} is not viable: {} shares it with {}",
            device.address,
            blockers.join(", ")
        );
        Finding::problem(Check::Group, summary, &remedies.join(" && "))
    }
}

/// Fails with the first of `findings` that prevents the use of a device.
pub(super) fn first_problem(findings: impl IntoIterator<Item = Finding>) -> Result<()> {
    let problem = findings.into_iter().find(|finding| finding.severity == Severity::Problem);
    problem.map_or(Ok(()), |problem| Err(problem.into_error()))
}

/// Checks that this user may read and write `nodes`, through which `what` is opened.
pub(super) fn check_nodes(nodes: &[PathBuf], what: &str) -> Finding {
    for path in nodes {
        let name = path.display();
        match accessat(CWD, path, Access::READ_OK | Access::WRITE_OK, AtFlags::EACCESS) {
            Ok(()) => {}
            Err(Errno::NOENT) => {
                let summary = format!(
                    "{name} is missing; if this is a container, pass the device node into it"
                );
                return Finding::problem_without_remedy(Check::Permission, summary);
            }
            Err(Errno::ACCESS) => {
                let summary = format!("this user may not open {name}");
                let remedy = format!("sudo chown $USER {name}");
                return Finding::problem(Check::Permission, summary, &remedy);
            }
            // For example, a device cgroup denies access, which a change of owner would not
            // fix.
            Err(errno) => {
                let summary = format!("cannot open {name}: {}", Error::from(errno));
                return Finding::problem_without_remedy(Check::Permission, summary);
            }
        }
    }
    Finding::fine(Check::Permission, format!("this user may open {what}"))
}

fn unsafe_interrupts_parameter(route: Route) -> String {
    let module = if route == Route::Iommufd { "iommufd" } else { "vfio_iommu_type1" };
    format!("sys/module/{module}/parameters/allow_unsafe_interrupts")
}

pub(in crate::sys::vfio) fn missing_interrupt_remapping(route: Route) -> Finding {
    let summary = "VFIO needs interrupt remapping, which is off or which this IOMMU lacks, as \
                   virtio-iommu does; it can be waived if the device and the program are trusted";
    let remedy = format!("echo Y | sudo tee /{}", unsafe_interrupts_parameter(route));
    Finding::problem(Check::Iommu, summary, &remedy)
}

pub(super) fn missing_module(driver: &str) -> Finding {
    let remedy = format!("sudo modprobe {driver}");
    Finding::problem(Check::Module, format!("{driver} is not loaded"), &remedy)
}

pub(super) fn check_driver(device: &PciDevice) -> Finding {
    let address = device.address;
    let summary = match device.driver.as_deref() {
        Some(VFIO_DRIVER) => {
            return Finding::fine(Check::Driver, format!("{address} is bound to vfio-pci"));
        }
        _ if device.kind == DeviceKind::Bridge => {
            let summary = format!("{address} is a bridge, which vfio-pci does not take");
            return Finding::problem_without_remedy(Check::Driver, summary);
        }
        Some(driver) => format!("{address} is bound to {driver}, not to vfio-pci"),
        None => format!("{address} is not bound to vfio-pci"),
    };
    Finding::problem(Check::Driver, summary, &release_command(device))
}

/// The command that detaches a device from its kernel driver.
fn release_command(device: &PciDevice) -> String {
    let address = device.address;
    match device.kind {
        DeviceKind::Nvme | DeviceKind::VirtioBlk => format!("sudo blkring bind {address}"),
        DeviceKind::Other => format!("sudo blkring bind --force {address}"),
        DeviceKind::Bridge => {
            format!("echo {address} | sudo tee /sys/bus/pci/devices/{address}/driver/unbind")
        }
    }
}
