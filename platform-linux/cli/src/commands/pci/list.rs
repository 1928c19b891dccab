//! `blkring list`.

use blkring::vfio::{PciDevice, System};
use serde_json::{Value, json};

use crate::failure::CommandResult;
use crate::output::{self, Format, Out};

/// List the machine's NVMe and virtio block devices
#[derive(clap::Args)]
pub(crate) struct List {
    #[command(flatten)]
    format: Format,
}

impl List {
    pub(crate) fn run(self, out: Out) -> CommandResult {
        let devices = System::new().list()?;
        if self.format.json {
            return Ok(output::json(out, &devices.iter().map(object).collect())?);
        }
        let headings = ["ADDRESS", "KIND", "ID", "DRIVER", "GROUP", "DISKS", "URI"];
        Ok(output::table(out, headings, devices.iter().map(row))?)
    }
}

fn id(device: &PciDevice) -> String {
    format!("{:04x}:{:04x}", device.vendor_id, device.device_id)
}

fn object(device: &PciDevice) -> Value {
    json!({
        "address": device.address.to_string(),
        "kind": device.kind.to_string(),
        "id": id(device),
        "driver": device.driver,
        "iommu-group": device.iommu_group,
        "no-iommu": device.no_iommu,
        "numa-node": device.numa_node,
        "disks": device.disks,
        "uri": device.uri(),
    })
}

fn row(device: &PciDevice) -> [String; 7] {
    let cells = [
        Some(device.address.to_string()),
        Some(device.kind.to_string()),
        Some(id(device)),
        device.driver.clone(),
        device.iommu_group.map(|group| group.to_string()),
        (!device.disks.is_empty()).then(|| device.disks.join(",")),
        super::uri_if_bound(device),
    ];
    cells.map(|cell| cell.unwrap_or_else(|| "-".to_owned()))
}
