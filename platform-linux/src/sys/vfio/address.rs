//! Parsing and printing of PCI addresses.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::{Error, ErrorKind, Result};

/// The address of a PCI function: domain, bus, device and function.
///
/// It parses from `0000:01:00.0`, from `01:00.0`, in upper or lower case, and from a sysfs path
/// that leads to the function, such as `/sys/bus/pci/devices/0000:01:00.0` or
/// `/sys/class/nvme/nvme0`. It prints in the form that Linux uses.
///
/// ```
/// let address: blkring::vfio::PciAddress = "3B:00.1".parse()?;
/// assert_eq!(address.to_string(), "0000:3b:00.1");
/// # Ok::<(), blkring::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PciAddress {
    /// Wider than the 16 bits of ACPI, because Intel VMD numbers its domains from 0x10000.
    domain: u32,
    bus: u8,
    device: u8,
    function: u8,
}

impl PciAddress {
    /// Parses `[DOMAIN:]BUS:DEVICE.FUNCTION`.
    pub(super) fn from_name(name: &str) -> Option<Self> {
        let (rest, function) = name.rsplit_once('.')?;
        let (rest, device) = rest.rsplit_once(':')?;
        let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
        Some(Self {
            domain: parse_hex(domain, u32::MAX)?,
            bus: parse_hex(bus, 0xff)? as u8,
            device: parse_hex(device, 0x1f)? as u8,
            function: parse_hex(function, 7)? as u8,
        })
    }

    /// Finds the last PCI address in a sysfs path. Any earlier ones are the bridges above the
    /// function.
    fn from_path(path: &Path) -> Option<Self> {
        let parse_last = |path: &Path| Self::from_name(path.file_name()?.to_str()?);
        parse_last(path).or_else(|| path.canonicalize().ok()?.ancestors().find_map(parse_last))
    }
}

fn parse_hex(digits: &str, max: u32) -> Option<u32> {
    let value = u32::from_str_radix(digits, 16).ok()?;
    (value <= max && !digits.starts_with('+')).then_some(value)
}

impl FromStr for PciAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_path(Path::new(text.trim())).ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidInput,
                format!("{text:?} is not a PCI address such as 0000:01:00.0; see `blkring list`"),
            )
        })
    }
}

impl fmt::Display for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { domain, bus, device, function } = self;
        f.pad(&format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}"))
    }
}

impl fmt::Debug for PciAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
