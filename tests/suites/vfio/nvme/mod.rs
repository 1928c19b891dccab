//! The NVMe driver over VFIO against QEMU's controller. All checks share one boot of the guest.

mod control;
mod data;
mod events;
mod faults;

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use blkring_tests::checks;
use blkring_tests::guest::{self, BLOCKS_4K, Guest, SLOTS};

use crate::{lifetime, memory};

/// Namespaces 1 (512-byte blocks), 2 (4096), 3 (with metadata) and 7 (checked by the host).
pub(crate) const MAIN: &str = SLOTS[0];
/// Only namespace 2, a maximum transfer of 16 KiB, 6 I/O queues and 3 MSI-X vectors.
pub(crate) const SMALL: &str = SLOTS[1];
/// Fails every request that touches [`BAD_SECTOR`].
const DAMAGED: &str = SLOTS[2];
/// The checks throttle its image, to keep commands in flight.
const STALLING: &str = SLOTS[3];
/// Namespace 1, and namespace 2, which starts out detached.
const CHANGING: &str = SLOTS[4];

const DISK_BYTES: u64 = 8 << 20;
const BAD_SECTOR: u64 = 2048;
const TRACE_EVENTS: [&str; 7] = [
    "pci_nvme_map_sgl",
    "pci_nvme_admin_cmd",
    "pci_nvme_mmio_stopped",
    "pci_nvme_mmio_shutdown_set",
    "pci_nvme_flush_ns",
    "pci_nvme_ub_*",
    "pci_nvme_err_*",
];

#[test]
#[ignore = "needs the guest; run tests/run"]
fn the_driver_works_on_qemus_controller() {
    if guest::inside() {
        return inside();
    }
    let mut guest = Guest::new();
    let [blocks_512, blocks_4k, metadata, host_checked, small, damaged, stalling] =
        ["a512", "a4k", "metadata", "host_checked", "small", "damaged", "stalling"]
            .map(|name| guest.image(name, DISK_BYTES));
    let namespaces = [
        (&blocks_512, ""),
        (&blocks_4k, BLOCKS_4K),
        (&metadata, "ms=8"),
        (&host_checked, "nsid=7"),
    ];
    guest.nvme("mdts=10", &namespaces);
    guest.nvme("mdts=2,max_ioqpairs=6,msix_qsize=3", &[(&small, "nsid=2")]);
    guest.nvme("", &[(&damaged.with_bad_sectors(&[BAD_SECTOR]), "")]);
    guest.nvme("", &[(&stalling, "")]);
    let [attached, detached] = ["attached", "detached"].map(|name| guest.image(name, DISK_BYTES));
    guest.qemu_arguments(["-device", "nvme-subsys,id=subsystem,nqn=changing"]);
    guest.nvme("subsys=subsystem", &[(&attached, ""), (&detached, "detached=on")]);
    guest.to_vfio(&[MAIN, SMALL, DAMAGED, STALLING, CHANGING].join(" "));
    guest.qemu_arguments(["-D", "trace"]);
    guest.qemu_arguments(TRACE_EVENTS.iter().flat_map(|event| ["-trace", event]));

    data::prepare_host_checked_image(&host_checked);
    guest.run_this_test();
    if guest::is_selected("data::writes_reach_the_hosts_image") {
        data::verify_host_checked_image(&host_checked);
    }
}

fn inside() {
    if memory::run_child_action() {
        return;
    }
    checks![
        data::conforms_with_512_byte_blocks_and_sgls,
        data::conforms_with_4096_byte_blocks_and_prps,
        data::conforms_on_a_small_controller,
        data::long_transfers_use_prps_or_sgls_as_asked,
        data::writes_reach_the_hosts_image,
        data::devices_and_namespaces_run_concurrently,
        data::the_data_path_does_not_allocate,
        control::namespaces_are_selected_or_refused,
        control::queues_are_created_and_deleted,
        control::interrupts_wake_a_waiting_thread,
        control::health_and_raw_commands,
        control::closing_shuts_the_controller_down,
        events::namespaces_are_attached_and_detached,
        events::health_warnings_are_reported,
        events::a_second_drive_works_between_the_steps_of_a_reset,
        faults::media_errors_fail_only_their_request,
        faults::a_stall_leads_to_abort_and_reset,
        faults::a_reset_under_load_loses_nothing,
        faults::an_unresponsive_controller_fails_every_request,
        memory::huge_pages_are_used_but_not_required,
        memory::iovas_avoid_the_msi_range,
        memory::buffers_share_mappings,
        memory::unmapping_an_unmapped_iova_is_an_error,
        memory::buffers_stay_with_their_group_and_outlive_their_device,
        memory::bus_mastering_ends_before_memory_is_unmapped,
        memory::a_process_that_dies_leaves_the_device_usable,
        memory::a_failed_ioctl_is_reported_with_its_errno,
        lifetime::a_buffer_keeps_its_dma_mapping_but_not_its_device,
        lifetime::closing_works_when_the_device_has_left_sysfs,
    ];
}

/// A reader of QEMU's NVMe trace events, starting from when it was created.
struct Trace(File);

impl Trace {
    fn start() -> Self {
        let mut file = File::open("/share/trace").unwrap();
        file.seek(SeekFrom::End(0)).unwrap();
        Self(file)
    }

    /// Returns the events since the last call. Panics if QEMU traced a `pci_nvme_ub_*` event, which
    /// means that the driver did something that the specification leaves undefined.
    fn events(&mut self) -> String {
        let mut events = String::new();
        self.0.read_to_string(&mut events).unwrap();
        assert!(!events.contains("pci_nvme_ub_"), "{events}");
        events
    }
}
