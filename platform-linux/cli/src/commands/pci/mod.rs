//! The commands that prepare PCI devices for VFIO.

mod bind;
mod doctor;
mod list;

pub(super) use bind::{Bind, Unbind};
pub(super) use doctor::Doctor;
pub(super) use list::List;

/// The URI that opens a device as it is bound now, if any does.
fn uri_if_bound(device: &blkring::vfio::PciDevice) -> Option<String> {
    let uri = device.uri()?;
    if device.no_iommu { Some(uri + "?iommu=none") } else { device.is_bound().then_some(uri) }
}
