//! Metadata, typed commands and `blkring nvme` on QEMU's controller. The checks run through the
//! kernel with `nvme-uring:`, and then again over VFIO. The kernel's block devices read what each
//! has written, and write what each reads.

use std::path::Path;

use blkring::nvme::{Admin, BlockFormat, Guard, Protection, ProtectionType};
use blkring::{Device, ErrorKind, Request};
use blkring_tests::conformance::{self, buffer_with, outcome, pattern};
use blkring_tests::guest::{self, BLOCKS_4K, Guest, SLOTS};
use blkring_tests::{checks, nvme_commands};

use crate::shell::{Shell, assert_same};

/// The properties of each namespace, from 1 on.
const NAMESPACES: [&str; 9] = [
    "ms=0",
    "ms=8,pi=1",
    "ms=16,pi=1,pif=2",
    "ms=64,pi=2",
    "ms=64,pi=3,pif=2,pil=1",
    "ms=16",
    "ms=8,mset=1,pi=3",
    // The kernel's block devices cannot use this one.
    "ms=16,mset=1,pi=1",
    "ms=16,pi=1,zoned=true,zoned.zone_size=1M",
];
const PLAIN: u32 = 1;
const INTERLEAVED: u32 = 8;
const ZONED: u32 = 9;
/// Where the kernel and blkring exchange data. No other check writes there.
const EXCHANGE_OFFSET: u64 = 5 << 20;
const EXCHANGE_BYTES: usize = 256 << 10;

#[test]
#[ignore = "needs the guest; run tests/run"]
fn metadata_and_typed_commands_on_qemus_controller() {
    if guest::inside() {
        return checks![
            kernel_and_passthrough_accept_each_others_blocks,
            conforms,
            metadata,
            appends,
            typed_commands,
            health,
            format,
            a_namespace_in_use_is_not_formatted,
            vfio_reads_the_kernels_blocks,
            conforms,
            metadata,
            appends,
            typed_commands,
            health,
            format,
            the_kernel_reads_vfios_blocks,
        ];
    }
    let mut guest = Guest::new();
    let namespaces: Vec<_> = (1..)
        .zip(NAMESPACES)
        .map(|(id, properties)| {
            (guest.image(&format!("ns{id}"), 8 << 20), format!("{BLOCKS_4K},{properties}"))
        })
        .collect();
    let namespaces: Vec<_> = namespaces.iter().map(|(image, text)| (image, &**text)).collect();
    guest.nvme("", &namespaces);
    guest.setup("load nvme");
    guest.run_this_test();
}

fn is_bound_to_vfio() -> bool {
    Path::new("/sys/bus/pci/drivers/vfio-pci").join(SLOTS[0]).exists()
}

/// The kernel's name for a namespace, without its prefix, as in "0n1". It waits for the device.
fn kernel_name(id: u32) -> String {
    guest::shell_output(&format!(
        "for try in $(seq 600); do
           for disk in /sys/block/nvme?n*; do
             name=${{disk##*/nvme}}
             if [ -e /dev/ng$name ] && read -r id <$disk/nsid && [ $id = {id} ]; then echo $name; exit; fi
           done
           sleep 0.1
         done
         false"
    ))
}

fn uri(id: u32) -> String {
    match is_bound_to_vfio() {
        // Half of the namespaces use SGLs, and half PRPs.
        true => format!("nvme-pci:{}?nsid={id}&sgl={}", SLOTS[0], ["on", "off"][id as usize % 2]),
        false => format!("nvme-uring:/dev/ng{}", kernel_name(id)),
    }
}

fn open(id: u32) -> Device {
    println!("  namespace {id}");
    blkring::open(uri(id)).unwrap()
}

fn open_block_device(id: u32) -> Device {
    blkring::open(format!("file:/dev/nvme{}?direct=on", kernel_name(id))).unwrap()
}

/// The second half of the exchanged range is zeroed by a command, where the device has one.
fn exchanged(seed: u64) -> Vec<u8> {
    [pattern(seed, EXCHANGE_BYTES / 2), vec![0; EXCHANGE_BYTES / 2]].concat()
}

fn write_exchange(device: &Device, seed: u64) {
    let half = EXCHANGE_BYTES as u64 / 2;
    device.write_at(EXCHANGE_OFFSET, &pattern(seed, EXCHANGE_BYTES)).unwrap();
    device.write_zeroes(EXCHANGE_OFFSET + half, half, blkring::Flags::NO_UNMAP).unwrap();
}

fn read_exchange(device: &Device, seed: u64) {
    let mut found = vec![0xee; EXCHANGE_BYTES];
    device.read_at(EXCHANGE_OFFSET, &mut found).unwrap();
    assert_same(&found, &exchanged(seed));
}

fn kernel_and_passthrough_accept_each_others_blocks() {
    for id in 2..INTERLEAVED {
        let (kernel, passthrough) = (open_block_device(id), open(id));
        write_exchange(&passthrough, 1);
        read_exchange(&kernel, 1);
        kernel.write_at(EXCHANGE_OFFSET, &exchanged(2)).unwrap();
        read_exchange(&passthrough, 2);
    }
    // The kernel does check: it rejects a block that was stored with a wrong guard.
    let (device, offset) = (open(2), 3 << 20);
    let block = buffer_with(&device, &pattern(3, 4096 + 8));
    let write =
        blkring::nvme::request::write_with_metadata(offset, block, blkring::nvme::Checks::NONE);
    assert_eq!(outcome(&mut device.queue(1).unwrap(), write), Ok(0));
    assert_eq!(
        open_block_device(2).read_at(offset, &mut [0; 4096]).unwrap_err().errno(),
        libc::EILSEQ
    );
    assert_eq!(device.read_at(offset, &mut [0; 4096]).unwrap_err().kind(), ErrorKind::Protection);
    device.write_at(offset, &[0; 4096]).unwrap();
}

fn vfio_reads_the_kernels_blocks() {
    guest::shell(&format!("to-vfio {}", SLOTS[0]));
    for id in 2..INTERLEAVED {
        let device = open(id);
        read_exchange(&device, 2);
        write_exchange(&device, 4);
    }
}

fn the_kernel_reads_vfios_blocks() {
    Shell::new().ok(&format!("blkring unbind {}", SLOTS[0]));
    (2..INTERLEAVED).for_each(|id| read_exchange(&open_block_device(id), 4));
}

fn conforms() {
    for id in if is_bound_to_vfio() { [3, INTERLEAVED] } else { [4, INTERLEAVED] } {
        conformance::run(&open(id));
    }
}

fn metadata() {
    for device in (2..=INTERLEAVED).map(open) {
        nvme_commands::metadata_round_trips(&device);
        if nvme_commands::format_of(&device).protection.is_some() {
            nvme_commands::wrong_protection_is_reported(&device);
        }
    }
}

fn appends() {
    let device = open(ZONED);
    let (queue, zone) = (&mut device.queue(1).unwrap(), 1 << 20);
    outcome(queue, Request::zone(blkring::zone::ZoneAction::Reset, zone)).unwrap();
    let data = pattern(5, 16384);
    for (part, offset) in data.chunks(8192).zip([zone, zone + 8192]) {
        assert_eq!(outcome(queue, Request::append(zone, buffer_with(&device, part))), Ok(offset));
    }
    let reader = if is_bound_to_vfio() { device } else { open_block_device(ZONED) };
    let mut found = vec![0; data.len()];
    reader.read_at(zone, &mut found).unwrap();
    assert_same(&found, &data);
}

fn typed_commands() {
    for device in [PLAIN, 2, 3, 6, INTERLEAVED].into_iter().map(open) {
        nvme_commands::compare_and_verify(&device);
        nvme_commands::copy(&device);
    }
    let device = open(PLAIN);
    nvme_commands::discard_of_many_ranges(&device);
    nvme_commands::logs_and_features(&Admin::of(&device).unwrap());
}

fn health() {
    let health = Shell::new().json(&format!("blkring nvme health '{}'", uri(PLAIN)));
    assert_eq!(
        (&health["serial"], &health["temperature-celsius"]),
        (&"device1".into(), &50.into())
    );
}

fn format() {
    let mut protected = BlockFormat::new(4096);
    protected.metadata_bytes = 8;
    protected.protection = Some(Protection::new(ProtectionType::Type1, Guard::Crc16));
    nvme_commands::format_excludes_queues(|| open(PLAIN), protected);
    for bytes in [512, 4096] {
        Shell::new()
            .ok(&format!("blkring nvme format '{}' --block-size {bytes} --force", uri(PLAIN)));
        assert_eq!(nvme_commands::format_of(&open(PLAIN)), BlockFormat::new(bytes));
    }
}

fn a_namespace_in_use_is_not_formatted() {
    let holder = blkring::open(format!("file:/dev/nvme{}?exclusive=on", kernel_name(PLAIN)));
    Shell::new().fails(&format!("blkring nvme format {} --force", uri(PLAIN)), "in use");
    drop(holder.unwrap());
}
