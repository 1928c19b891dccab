//! The known faults of particular drives, and the table that says which drive has which.
//!
//! The table has the drives that Linux 6.12 or SPDK 26.05 list for a fault that affects this driver.
//! `docs/nvme-quirks.md` says why their other entries do not.

use super::spec::IdentifyController;

bitflags::bitflags! {
    /// Workarounds for controllers that depart from the specification.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Quirks: u32 {
        /// Write Zeroes corrupts data or hangs, so zeros are written instead.
        const NO_WRITE_ZEROES = 1 << 0;
        /// SGLs are offered but do not work.
        const NO_SGL = 1 << 1;
        /// No register may be read for 2.5 s after CC.EN is cleared.
        const DELAY_AFTER_DISABLE = 1 << 2;
        /// The controller needs 2 s after the function level reset that VFIO does on opening.
        const DELAY_BEFORE_INIT = 1 << 3;
        /// A new I/O queue needs 100 microseconds before its first command.
        const DELAY_AFTER_CREATE_QUEUE = 1 << 4;
        /// Identify works only for the controller and a namespace, as in NVMe 1.0.
        const IDENTIFY_CNS = 1 << 5;
        /// Identify does not work for a namespace's identification descriptors.
        const NO_NAMESPACE_DESCRIPTORS = 1 << 6;
        /// A transfer is slow if it crosses a stripe, whose size is in a vendor-specific field.
        const STRIPE_SIZE = 1 << 7;
        /// A submission queue that is not given medium priority is treated as urgent.
        const MEDIUM_PRIORITY = 1 << 8;
        /// The controller loses data if a queue has more than one command in flight.
        const QUEUE_DEPTH_ONE = 1 << 9;
        /// Only interrupt vector 0 works.
        const SINGLE_VECTOR = 1 << 10;
        /// CAP.MQES may read as 0, although queues of 64 entries work.
        const ZERO_MQES = 1 << 11;
        /// The controller is slow unless its I/O queues have at least 1,024 entries.
        const LARGE_QUEUES = 1 << 12;
        /// I/O submission queue entries have 128 bytes. The driver refuses such a controller.
        const LONG_SQES = 1 << 13;
    }
}

const ANY_DEVICE: u16 = 0xffff;

/// The quirks of Intel's data centre drives.
const INTEL_DC: Quirks = Quirks::STRIPE_SIZE.union(Quirks::LARGE_QUEUES);
const PM1725: Quirks = Quirks::DELAY_AFTER_DISABLE.union(Quirks::ZERO_MQES);

/// Entries of PCI vendor id, device id and quirks, sorted by id.
static BY_PCI_ID: &[(u16, u16, Quirks)] = &[
    // Apple: the MacBook8,1, and machines with a T2 chip.
    (0x106b, 0x2001, Quirks::QUEUE_DEPTH_ONE.union(Quirks::SINGLE_VECTOR)),
    (0x106b, 0x2005, Quirks::LONG_SQES),
    // Silicon Motion SM2263.
    (0x126f, 0x2263, Quirks::NO_NAMESPACE_DESCRIPTORS),
    // Samsung MZALQ, PM9B1, PM1725, PM1725a and PM1735.
    (0x144d, 0xa809, Quirks::NO_WRITE_ZEROES),
    (0x144d, 0xa80b, Quirks::NO_WRITE_ZEROES),
    (0x144d, 0xa821, PM1725),
    (0x144d, 0xa822, PM1725.union(Quirks::NO_WRITE_ZEROES)),
    (0x144d, 0xa826, Quirks::DELAY_AFTER_DISABLE),
    // SanDisk Skyhawk.
    (0x15b7, 0x2001, Quirks::NO_WRITE_ZEROES),
    // Phison E19 and E21.
    (0x1987, 0x5019, Quirks::NO_WRITE_ZEROES),
    (0x1987, 0x5021, Quirks::NO_WRITE_ZEROES),
    // Huawei.
    (0x19e5, ANY_DEVICE, Quirks::NO_SGL),
    // Marvell, in a Lexar drive.
    (0x1b4b, 0x1092, Quirks::NO_NAMESPACE_DESCRIPTORS),
    // Seagate Nytro.
    (0x1bb1, 0x0100, Quirks::DELAY_AFTER_DISABLE.union(Quirks::NO_NAMESPACE_DESCRIPTORS)),
    // HGST SN100 and SN200.
    (0x1c58, 0x0003, Quirks::DELAY_AFTER_DISABLE),
    (0x1c58, 0x0023, Quirks::DELAY_AFTER_DISABLE),
    // SK hynix PC400 and BC901.
    (0x1c5c, 0x1504, Quirks::NO_WRITE_ZEROES),
    (0x1c5c, 0x1d59, Quirks::NO_WRITE_ZEROES),
    // Memblaze PBlaze4.
    (0x1c5f, 0x0540, Quirks::DELAY_AFTER_DISABLE),
    // Union Memory RPJTJ.
    (0x1cc4, 0x6302, Quirks::NO_WRITE_ZEROES),
    (0x1cc4, 0x6303, Quirks::NO_WRITE_ZEROES),
    // CNEX Labs.
    (0x1d1d, 0x1f1f, Quirks::IDENTIFY_CNS),
    // Longsys, in SPCC and Lexar drives.
    (0x1d97, 0x2263, Quirks::NO_WRITE_ZEROES),
    // Kingston's OM3 and OM8 series.
    (0x2646, 0x5016, Quirks::NO_WRITE_ZEROES),
    (0x2646, 0x5018, Quirks::NO_WRITE_ZEROES),
    (0x2646, 0x501a, Quirks::NO_WRITE_ZEROES),
    (0x2646, 0x501b, Quirks::NO_WRITE_ZEROES),
    (0x2646, 0x501e, Quirks::NO_WRITE_ZEROES),
    (0x2646, 0x502f, Quirks::NO_WRITE_ZEROES),
    // Intel P3700, P3520, P4500, P4600 and P5500, the id that old QEMUs use, and the 600p.
    (0x8086, 0x0953, INTEL_DC.union(Quirks::DELAY_BEFORE_INIT)),
    (0x8086, 0x0a53, INTEL_DC.union(Quirks::DELAY_BEFORE_INIT)),
    (0x8086, 0x0a54, INTEL_DC.union(Quirks::DELAY_BEFORE_INIT)),
    (0x8086, 0x0a55, INTEL_DC),
    (0x8086, 0x0b60, INTEL_DC),
    (0x8086, 0x5845, Quirks::IDENTIFY_CNS.union(Quirks::NO_WRITE_ZEROES)),
    (0x8086, 0xf1a5, Quirks::MEDIUM_PRIORITY.union(Quirks::NO_WRITE_ZEROES)),
    // VirtualBox.
    (0x80ee, 0x4e56, Quirks::DELAY_AFTER_CREATE_QUEUE),
];

/// An entry for a drive that shares its PCI id with others that do not have its quirks.
struct ModelEntry {
    vendor_id: u16,
    /// The model number, or an empty string for any.
    model: &'static str,
    /// The firmware revision, or an empty string for any.
    firmware: &'static str,
    quirks: Quirks,
}

static BY_MODEL: &[ModelEntry] = &[ModelEntry {
    vendor_id: 0x144d,
    model: "Samsung Portable SSD X5",
    firmware: "",
    quirks: Quirks::DELAY_AFTER_DISABLE,
}];

impl ModelEntry {
    fn matches(&self, identity: &IdentifyController) -> bool {
        let field_is = |field: &[u8], text: &str| {
            let rest = field.strip_prefix(text.as_bytes());
            text.is_empty() || rest.is_some_and(|rest| rest.iter().all(|&b| b == b' ' || b == 0))
        };
        identity.vid == self.vendor_id
            && field_is(&identity.mn, self.model)
            && field_is(&identity.fr, self.firmware)
    }
}

impl Quirks {
    /// The quirks that the table has for a PCI vendor and device id.
    pub fn of_pci_id(vendor_id: u16, device_id: u16) -> Self {
        Self::of_vendor(vendor_id, Some(device_id))
    }

    /// The quirks that Identify reveals. If the PCI id is not known, these also include the
    /// precautions against data loss that any drive of the vendor needs.
    pub(super) fn of_identity(identity: &IdentifyController, is_pci_id_known: bool) -> Self {
        let by_model = BY_MODEL.iter().filter(|entry| entry.matches(identity));
        let mut quirks: Self = by_model.map(|entry| entry.quirks).collect();
        if !is_pci_id_known {
            let precautions = Self::NO_WRITE_ZEROES | Self::NO_SGL | Self::QUEUE_DEPTH_ONE;
            quirks |= Self::of_vendor(identity.vid.get(), None) & precautions;
        }
        quirks
    }

    /// The quirks of one of a vendor's devices, or of all of them together.
    #[inline(never)]
    fn of_vendor(vendor_id: u16, device_id: Option<u16>) -> Self {
        let entries = BY_PCI_ID.iter().filter(|&&(vendor, device, _)| {
            vendor == vendor_id && (device == ANY_DEVICE || device_id.is_none_or(|id| id == device))
        });
        entries.map(|&(_, _, quirks)| quirks).collect()
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn the_table_is_sorted_and_has_no_id_twice() {
        assert!(BY_PCI_ID.is_sorted_by(|a, b| (a.0, a.1) < (b.0, b.1)));
    }

    #[test]
    fn a_model_entry_matches_whole_fields() {
        let mut identity = IdentifyController::new_zeroed();
        identity.vid = 7.into();
        identity.mn[..6].copy_from_slice(b"AB 1  ");
        identity.fr = *b"1.20    ";
        let matches = |vendor_id, model, firmware| {
            ModelEntry { vendor_id, model, firmware, quirks: Quirks::empty() }.matches(&identity)
        };
        assert!(matches(7, "AB 1", "") && matches(7, "", "1.20") && matches(7, "AB 1", "1.20"));
        assert!(!matches(8, "AB 1", "") && !matches(7, "AB", "") && !matches(7, "AB 1", "1.2"));
    }
}
