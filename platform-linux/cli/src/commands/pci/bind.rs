//! `blkring bind` and `blkring unbind`.

use blkring::vfio::{Contents, PciAddress, Rebound, System};

use crate::failure::CommandResult;
use crate::output::{self, Out};

/// Bind a PCI device to vfio-pci, until the next boot
///
/// A device that is in use is always refused, and one that holds data unless --force is given.
#[derive(clap::Args)]
pub(crate) struct Bind {
    /// The device's address, such as 0000:01:00.0
    pci: PciAddress,
    /// Bind it even if it holds data; binding does not change the data
    #[arg(long)]
    force: bool,
    /// Bind it on a machine without an IOMMU, for use with iommu=none; the device can then read and
    /// overwrite all memory
    #[arg(long)]
    no_iommu: bool,
}

impl Bind {
    pub(crate) fn run(self, out: Out) -> CommandResult {
        let contents = if self.force { Contents::Any } else { Contents::MustBeBlank };
        if !self.no_iommu {
            return report(out, &System::new().bind(self.pci, contents)?);
        }
        let rebound = System::new().bind_without_iommu(self.pci, contents)?;
        output::warn(format_args!(
            "no IOMMU keeps {}, or a program that opens it, from overwriting any memory",
            self.pci
        ));
        report(out, &rebound)
    }
}

/// Return a PCI device to its kernel driver
#[derive(clap::Args)]
pub(crate) struct Unbind {
    /// The device's address, such as 0000:01:00.0
    pci: PciAddress,
}

impl Unbind {
    pub(crate) fn run(self, out: Out) -> CommandResult {
        report(out, &System::new().unbind(self.pci)?)
    }
}

fn report(out: Out, Rebound { device, previous_driver, .. }: &Rebound) -> CommandResult {
    let when = if device.driver == *previous_driver { "already" } else { "now" };
    let driver = device.driver.as_deref().unwrap_or("no driver");
    write!(out, "{} is {when} bound to {driver}", device.address)?;
    if let Some(uri) = super::uri_if_bound(device) {
        write!(out, "; open it as {uri}")?;
    }
    Ok(writeln!(out)?)
}
