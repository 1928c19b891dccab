//! `blkring bind` and `blkring unbind`.

use blkring::vfio::{Contents, PciAddress, Rebound, System};

use crate::failure::CommandResult;
use crate::output::Out;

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
}

impl Bind {
    pub(crate) fn run(self, out: Out) -> CommandResult {
        let contents = if self.force { Contents::Any } else { Contents::MustBeBlank };
        report(out, &System::new().bind(self.pci, contents)?)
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
    if let Some(uri) = device.uri().filter(|_| device.is_bound()) {
        write!(out, "; open it as {uri}")?;
    }
    Ok(writeln!(out)?)
}
