//! `blkring bind` and `blkring unbind`.

use blkring::vfio::{Contents, PciAddress, Rebound, System};

use crate::failure::Outcome;
use crate::output::Out;

/// Hand a PCI device to vfio-pci, until the next boot
///
/// A device that is in use is always refused, and one that holds data unless --force is given.
#[derive(clap::Args)]
pub(crate) struct Bind {
    /// Its address, such as 0000:01:00.0
    pci: PciAddress,
    /// Take it even if it holds data, which binding does not change
    #[arg(long)]
    force: bool,
}

impl Bind {
    pub(crate) fn run(self, out: Out) -> Outcome {
        let contents = if self.force { Contents::Any } else { Contents::MustBeBlank };
        report(out, &System::new().bind(self.pci, contents)?)
    }
}

/// Give a PCI device back to its kernel driver
#[derive(clap::Args)]
pub(crate) struct Unbind {
    /// Its address, such as 0000:01:00.0
    pci: PciAddress,
}

impl Unbind {
    pub(crate) fn run(self, out: Out) -> Outcome {
        report(out, &System::new().unbind(self.pci)?)
    }
}

fn report(out: Out, Rebound { device, previous_driver, .. }: &Rebound) -> Outcome {
    let when = if device.driver == *previous_driver { "already" } else { "now" };
    let driver = device.driver.as_deref().unwrap_or("no driver");
    write!(out, "{} is {when} bound to {driver}", device.address)?;
    if let Some(uri) = device.uri().filter(|_| device.is_bound()) {
        write!(out, "; open it as {uri}")?;
    }
    Ok(writeln!(out)?)
}
