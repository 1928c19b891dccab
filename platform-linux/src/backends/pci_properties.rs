//! The properties that `nvme-pci:` and `virtio-pci:` devices have in common.

use crate::Value;
use crate::memory::vfio::DmaFunction;

pub(super) fn of(function: &DmaFunction) -> Vec<(&'static str, Value)> {
    let mut properties = vec![("iommu", function.route().name().into())];
    properties.extend(function.numa_node().map(|node| ("numa-node", node.into())));
    properties
}
