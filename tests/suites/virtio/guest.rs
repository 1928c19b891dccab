//! Tests `virtio-pci:` against QEMU's device, and `vhost-vdpa:` against VDUSE, inside a guest.

use std::fs::File;
use std::time::Instant;

use blkring::{Device, ErrorKind, Request, Uri};
use blkring_tests::checks;
use blkring_tests::conformance::{self, TEST_TIMEOUT, Waiting, next_completion, outcome, pattern};
use blkring_tests::guest::{self, BLOCKS_4K, Guest, SLOTS};
use blkring_tests::virtio_model::Daemon;
use serde_json::json;

use crate::workloads::{
    map_under_load, open_and_check_options, read_while, run_past_index_wrap,
    transfer_scattered_pages,
};

const DISK_BYTES: u64 = 8 << 20;
const MARK_OFFSET: u64 = 5 << 20;
const BAD_SECTOR: u64 = 100;

/// The devices, in the order of their slots.
#[derive(Clone, Copy)]
enum Slot {
    Split,
    Packed,
    Faulty,
    Legacy,
    WithoutIommu,
    WithoutMsix,
}

fn uri(slot: Slot, keys: &str) -> String {
    format!("virtio-pci:{}?{keys}", SLOTS[slot as usize])
}

#[test]
#[ignore = "needs QEMU and the guest's kernel; run tests/run"]
fn pci_and_vdpa() {
    if guest::inside() {
        return checks![
            pci_conforms,
            pci_works_at_every_queue_size,
            pci_survives_index_wraparound,
            pci_maps_under_load,
            pci_transfers_large_requests_of_scattered_pages,
            pci_reports_errors_and_follows_a_resize,
            pci_recovers_from_a_time_out,
            pci_refuses_unsupported_devices,
            pci_waits_without_msix,
            vdpa_conforms,
            vdpa_survives_index_wraparound,
            vdpa_opens_from_an_fd_at_every_queue_size,
        ];
    }
    let mut guest = Guest::new();
    let [split, packed, faulty, legacy, bypass, no_msix] =
        ["split", "packed", "faulty", "legacy", "bypass", "no-msix"]
            .map(|name| guest.image(name, DISK_BYTES));
    guest.virtio_blk(&split, "num-queues=2,queue-size=1024,serial=first");
    guest.virtio_blk(&packed, &format!("num-queues=2,queue-size=1024,packed=on,{BLOCKS_4K}"));
    guest.virtio_blk(&faulty.with_bad_sectors(&[BAD_SECTOR]), "num-queues=2,werror=report");
    guest
        .drive(&legacy)
        .pci_device("virtio-blk-pci,drive=legacy,disable-modern=on,disable-legacy=off");
    guest.drive(&bypass).pci_device("virtio-blk-pci,drive=bypass,disable-legacy=on");
    guest.virtio_blk(&no_msix, "vectors=0");
    guest.to_vfio(&SLOTS[..6].join(" ")).setup("load vduse; load vhost_vdpa").run_this_test();
    if guest::is_selected("pci_conforms") {
        for image in [split, packed] {
            assert!(image.read(MARK_OFFSET, 4096) == pattern(MARK_OFFSET, 4096));
        }
    }
}

fn pci_conforms() {
    for (slot, keys) in
        [(Slot::Split, "ring=split&queue-size=1024"), (Slot::Packed, "ring=packed&queue-size=4")]
    {
        let device = open_and_check_options(&uri(slot, keys));
        conformance::run(&device);
        device
            .write_at(MARK_OFFSET, &pattern(MARK_OFFSET, 4096))
            .and_then(|()| device.flush())
            .unwrap();
    }
}

/// Sends enough reads to wrap a ring of `size` entries three times, and then random requests of
/// varying lengths.
fn exercise(device: &Device, size: u64) {
    let waiting = Waiting::ALL[size.ilog2() as usize % 3];
    read_while(device, &mut device.queue(1024).unwrap(), waiting, |sent| sent < 3 * size);
    conformance::random_comparison(device, size, 20);
}

fn pci_works_at_every_queue_size() {
    for (index, size) in [4, 8, 32, 128, 1024].into_iter().enumerate() {
        for (slot, ring) in [(Slot::Split, "split"), (Slot::Packed, "packed")] {
            let other = ["indirect=off", "event-idx=off", "indirect=on"][index % 3];
            exercise(
                &open_and_check_options(&uri(
                    slot,
                    &format!("ring={ring}&queue-size={size}&{other}"),
                )),
                size,
            );
        }
    }
}

fn pci_survives_index_wraparound() {
    run_past_index_wrap(&open_and_check_options(&uri(Slot::Split, "ring=split&event-idx=on")));
    run_past_index_wrap(&open_and_check_options(&uri(Slot::Packed, "ring=packed&event-idx=on")));
}

fn pci_maps_under_load() {
    let device = blkring::open(uri(Slot::Split, "write-cache=off")).unwrap();
    assert_eq!(device.property("serial"), Some("first".into()));
    assert_eq!(device.property("write-cache"), Some(false.into()));
    map_under_load(&device, 8);
}

fn pci_transfers_large_requests_of_scattered_pages() {
    transfer_scattered_pages(&blkring::open(uri(Slot::Faulty, "queues=1")).unwrap());
}

fn pci_reports_errors_and_follows_a_resize() {
    let device = blkring::open(uri(Slot::Faulty, "queues=1")).unwrap();
    let error = device.read_at(BAD_SECTOR * 512, &mut [0; 512]).unwrap_err();
    assert_eq!((error.kind(), error.status()), (ErrorKind::Io, Some(blkring::Status::Virtio(1))));
    let _queue = device.queue(1).unwrap();
    assert!(device.queue(1).unwrap_err().to_string().contains("queues=2"));

    let device = blkring::open(uri(Slot::Split, "queues=1")).unwrap();
    guest::qmp("block_resize", &json!({ "device": "split", "size": 2 * DISK_BYTES }));
    device.write_at(DISK_BYTES, b"beyond the old end").unwrap();
    assert_eq!(device.capacity(), 2 * DISK_BYTES);
}

fn pci_recovers_from_a_time_out() {
    let device = blkring::open(uri(Slot::Packed, "timeout=2s")).unwrap();
    let mut queue = device.queue(4).unwrap();
    guest::stall("packed", true);
    for buffer in device.buffers(4, 4096).unwrap() {
        queue.submit(Request::read(0, buffer)).unwrap();
    }
    let last = (0..4).map(|_| next_completion(&mut queue)).last().unwrap();
    assert_eq!(last.result.unwrap_err().kind(), ErrorKind::TimedOut);
    guest::stall("packed", false);
    assert_eq!(outcome(&mut queue, Request::read(0, last.into_buffer().unwrap())), Ok(0));
}

fn pci_refuses_unsupported_devices() {
    for (uri, message) in [
        (uri(Slot::Legacy, "queues=1"), "legacy-only"),
        (uri(Slot::WithoutIommu, "queues=1"), "iommu_platform=on"),
        (uri(Slot::Split, "ring=packed"), "does not offer packed"),
    ] {
        let error = blkring::open(uri).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.to_string().contains(message),
            "{error:?}"
        );
    }
}

fn pci_waits_without_msix() {
    let device = blkring::open(uri(Slot::WithoutMsix, "queues=1")).unwrap();
    for waiting in Waiting::ALL {
        read_while(&device, &mut device.queue(8).unwrap(), waiting, |sent| sent < 30);
    }
}

/// A daemon behind VDUSE, and the path of its vhost-vdpa character device.
fn vduse(name: &str, options: &str) -> (Daemon, String) {
    let daemon = Daemon::behind_vduse(name, DISK_BYTES, options);
    let add = format!(
        "vdpa dev add name {name} mgmtdev vduse; ls /sys/bus/vdpa/devices/{name} | grep vhost-vdpa-"
    );
    (daemon, format!("/dev/{}", guest::shell_output(&add)))
}

fn vdpa_conforms() {
    let (_daemon, path) = vduse("small", "num-queues=2,serial=vduse");
    let device = open_and_check_options(&format!("vhost-vdpa:{path}?ring=split"));
    assert_eq!(device.property("serial"), Some("vduse".into()));
    conformance::run(&device);
    map_under_load(&device, 8);
}

fn vdpa_survives_index_wraparound() {
    let (_daemon, path) = vduse("busy", "");
    run_past_index_wrap(&open_and_check_options(&format!("vhost-vdpa:{path}?event-idx=on")));
}

fn vdpa_opens_from_an_fd_at_every_queue_size() {
    let (daemon, path) = vduse("large", "logical-block-size=4096,queue-size=1024");
    let node = File::options().read(true).write(true).open(path).unwrap();
    let uri = Uri::from_fd("vhost-vdpa", node.into());
    for size in [4, 64, 1024] {
        let device = uri.clone().with("queue-size", size.to_string()).open().unwrap();
        assert_eq!(device.property("queue-size"), Some(size.into()));
        exercise(&device, size);
    }
    let device = uri.open().unwrap();
    daemon.resize(2 * DISK_BYTES);
    // The kernel delivers the configuration interrupt asynchronously.
    let start = Instant::now();
    while device.capacity() == DISK_BYTES && start.elapsed() < TEST_TIMEOUT {
        std::thread::yield_now();
    }
    device.write_at(DISK_BYTES, b"beyond the old end").unwrap();
    assert_eq!(std::fs::read(daemon.image()).unwrap()[DISK_BYTES as usize..][..6], *b"beyond");
}
