//! The kernel's block devices and NVMe passthrough, tested in the QEMU guest.

#![allow(unsafe_code, reason = "sends raw NVMe commands and changes page protection")]

use blkring::nvme::spec::{Command, io};
use blkring::zone::{ZoneAction, ZoneState};
use blkring::{Device, ErrorKind, Flags, Request, Status, Value};
use blkring_tests::checks;
use blkring_tests::conformance::{
    self, Waiting, assert_holds, assert_same, buffer_with, complete, next_completion, outcome,
    pattern,
};
use blkring_tests::guest::{self, BLOCKS_4K, Guest, ZONED, shell};

use crate::io_uring::check_requests_outlive_their_thread;

const MIB: u64 = 1 << 20;
/// Where the guest leaves a MiB of data, a MiB of zeros and a discarded MiB for the host to check.
/// It is above the area that the conformance suite overwrites.
const HOST_CHECKED_OFFSET: u64 = 8 * MIB;
const BAD_BLOCK_OFFSET: u64 = 12 * MIB;

const BLOCK: &str = "file:/dev/block1?direct=on";
const PASSTHROUGH: &str = "nvme-uring:/dev/generic2";

#[test]
#[ignore = "needs QEMU and a guest kernel; run tests/run"]
fn the_kernels_devices_work() {
    if guest::inside() {
        return checks![
            a_block_device_conforms,
            a_buffered_block_device_conforms,
            passthrough_conforms,
            poll_queues_support_every_request,
            a_file_on_ext4_supports_poll_queues,
            registered_buffers_are_used,
            requests_outlive_their_thread,
            media_errors_are_reported,
            raw_commands_pass_through,
            a_dropped_queue_waits_for_the_device,
            a_read_only_device_opens_read_only,
            a_device_may_grow,
            no_fallback_refuses_slow_zeroing,
            writes_to_a_zone_keep_their_order,
            zone_errors_have_distinct_kinds,
            all_zones_actions_skip_zones_in_other_states,
            write_data_for_the_host_to_check,
        ];
    }
    let mut guest = Guest::new();
    let disk = |name| guest.image(name, 16 * MIB).with_bad_sectors(&[BAD_BLOCK_OFFSET / 512]);
    let (block, passthrough) = (disk("block"), disk("passthrough"));
    let zoned = guest.image("zoned", 64 * MIB);
    guest.nvme("", &[(&block, BLOCKS_4K), (&passthrough, ""), (&zoned, ZONED)]);
    guest.setup("load nvme poll_queues=1; load loop; load ext4; load crc32c_generic");
    guest.setup(
        "load null_blk gb=1 zoned=1 zone_size=8 zone_capacity=6 zone_nr_conv=1 memory_backed=1",
    );
    guest.link_namespaces(3);
    guest.run_this_test();
    if !guest::is_selected("write_data_for_the_host_to_check") {
        return;
    }
    for image in [block, passthrough] {
        assert_same(&image.read(HOST_CHECKED_OFFSET, MIB as usize), &test_data(), image.name());
        assert_same(
            &image.read(HOST_CHECKED_OFFSET + MIB, MIB as usize),
            &[0; MIB as usize],
            image.name(),
        );
        let file = std::fs::File::open(image.path()).unwrap();
        let next_data =
            rustix::fs::seek(file, rustix::fs::SeekFrom::Data(HOST_CHECKED_OFFSET + 2 * MIB));
        assert!(
            next_data.unwrap_or(u64::MAX) >= HOST_CHECKED_OFFSET + 3 * MIB,
            "nothing was discarded"
        );
    }
}

fn open(uri: &str) -> Device {
    blkring::open(uri).unwrap()
}

fn test_data() -> Vec<u8> {
    pattern(1, MIB as usize)
}

fn write_data_for_the_host_to_check() {
    for device in [BLOCK, PASSTHROUGH].map(open) {
        device.write_at(HOST_CHECKED_OFFSET, &test_data().repeat(3)).unwrap();
        device
            .write_zeroes(HOST_CHECKED_OFFSET + MIB, MIB, Flags::NO_UNMAP | Flags::NO_FALLBACK)
            .unwrap();
        device.discard(HOST_CHECKED_OFFSET + 2 * MIB, MIB).unwrap();
        device.flush().unwrap();
    }
}

fn a_block_device_conforms() {
    let device = open(BLOCK);
    assert_eq!((device.driver(), device.capacity()), ("io_uring", 16 * MIB));
    assert_eq!(device.limits().request_alignment, 4096);
    conformance::run(&device);
}

fn a_buffered_block_device_conforms() {
    let device = open("/dev/block1");
    assert!(!device.supports_poll_queues());
    conformance::run(&device);
    device.write_at(0, &[7; 9000]).unwrap();
    device.write_zeroes(1, 8998, Flags::empty()).unwrap();
    assert_holds(&device, 0, &[&[7][..], &[0; 8998], &[7]].concat());
}

fn passthrough_conforms() {
    let device = open(PASSTHROUGH);
    assert_eq!((device.driver(), device.capacity()), ("nvme-io_uring", 16 * MIB));
    assert_eq!(device.property("nsid"), Some(Value::Number(2)));
    conformance::run(&device);
    conformance::read_only(&open(&format!("{PASSTHROUGH}?read-only=on")));
    for other in ["nvme-uring:/dev/nvme0", "nvme-uring:/dev/block1"] {
        assert_eq!(blkring::open(other).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

fn nvme_interrupts() -> u64 {
    let table = std::fs::read_to_string("/proc/interrupts").unwrap();
    let counts = |line: &str| -> u64 {
        line.split_whitespace().skip(1).map_while(|count| count.parse::<u64>().ok()).sum()
    };
    table.lines().filter(|line| line.contains("nvme0q")).map(counts).sum()
}

fn check_poll_queue(device: &Device) {
    let (mut queue, mut data) = (device.poll_queue(8).unwrap(), pattern(2, MIB as usize));
    for request in [
        Request::write(0, buffer_with(device, &data)).flags(Flags::FUA),
        Request::write_zeroes(0, 4096),
        Request::discard(MIB, 4096),
        Request::flush(),
    ] {
        assert_eq!(outcome(&mut queue, request), Ok(0));
    }
    data[..4096].fill(0);
    let interrupts = nvme_interrupts();
    for (offset, expected) in (0..).step_by(8192).zip(data.chunks(8192)) {
        let read = complete(&mut queue, Request::read(offset, device.buffer(8192).unwrap()));
        assert_same(read.bytes().unwrap(), expected, "a polled read");
    }
    // A file system may cause a few interrupts with I/O of its own.
    assert!(interrupts != 0 && nvme_interrupts() < interrupts + 8, "{device:?} is not polled");
    queue.submit(Request::read(0, device.buffer(8192).unwrap())).unwrap();
    queue.poll();
    assert!(queue.close());
}

fn poll_queues_support_every_request() {
    [BLOCK, PASSTHROUGH].map(open).iter().for_each(check_poll_queue);
}

fn a_file_on_ext4_supports_poll_queues() {
    shell("mkfs.ext4 -qF -E nodiscard -O ^has_journal /dev/block1 6M");
    shell("mkdir /tmp/fs; mount -t ext4 /dev/block1 /tmp/fs; truncate -s 2M /tmp/fs/file");
    let device = open("file:/tmp/fs/file?direct=on");
    assert_eq!(device.limits().request_alignment, 4096);
    check_poll_queue(&device);
    drop(device);
    shell("umount /tmp/fs");
}

/// A read into a `PROT_NONE` page succeeds only if the kernel uses the registered buffer.
fn registered_buffers_are_used() {
    for device in [BLOCK, PASSTHROUGH].map(open) {
        device.write_at(0, &[5; 4096]).unwrap();
        let (mut queue, buffer) = (device.queue(1).unwrap(), device.buffer(4096).unwrap());
        let page = buffer.segment().as_ptr().cast();
        // SAFETY: the page belongs to the buffer, which this thread does not access until the
        // protection is restored.
        let protect = |access| assert_eq!(unsafe { libc::mprotect(page, 4096, access) }, 0);
        protect(libc::PROT_NONE);
        let read = complete(&mut queue, Request::read(0, buffer));
        protect(libc::PROT_READ | libc::PROT_WRITE);
        assert_eq!((read.result, read.bytes()), (Ok(0), Some(&[5; 4096][..])), "{device:?}");
    }
}

fn requests_outlive_their_thread() {
    for device in [BLOCK, PASSTHROUGH].map(open) {
        device.write_at(0, &test_data()).unwrap();
        check_requests_outlive_their_thread(&device, &test_data());
    }
}

fn media_errors_are_reported() {
    for (uri, status) in [(BLOCK, Status::Errno(61)), (PASSTHROUGH, Status::Nvme(0x281))] {
        let device = open(uri);
        let error = device.read_at(BAD_BLOCK_OFFSET, &mut [0; 4096]).unwrap_err();
        assert_eq!((error.kind(), error.status()), (ErrorKind::Media, Some(status)));
        device.read_at(0, &mut [0; 4096]).unwrap();
    }
}

fn raw_commands_pass_through() {
    let device = open(PASSTHROUGH);
    device.write_at(1024, &[9; 512]).unwrap();
    let run = |command: Command, data| {
        // SAFETY: the command outlives the request, and transfers at most one block, which fits in
        // the buffer.
        device.execute(unsafe { blkring::nvme::passthrough(&command, data) }).unwrap()
    };
    let read = run(Command::new(io::READ, 2).with_lba(2), device.buffer(512).ok());
    assert_eq!((read.result, read.bytes()), (Ok(0), Some(&[9; 512][..])));
    assert_eq!(run(Command::new(0x7f, 2), None).result.unwrap_err().kind(), ErrorKind::Unsupported);
}

fn a_dropped_queue_waits_for_the_device() {
    for (uri, image) in [(BLOCK, "block"), (PASSTHROUGH, "passthrough")] {
        let device = open(uri);
        let mut queue = device.queue(4).unwrap();
        guest::stall(image, true);
        for buffer in device.buffers(4, 4096).unwrap() {
            queue.submit(Request::read(0, buffer)).unwrap();
        }
        queue.poll();
        let closing = std::thread::spawn(move || queue.close());
        std::thread::sleep(std::time::Duration::from_millis(200));
        let has_waited = !closing.is_finished();
        guest::stall(image, false);
        assert!(has_waited && closing.join().unwrap(), "{uri}");
    }
}

/// Creates a file under the guest's /tmp, and returns the path of a loop device on it.
fn loop_device(name: &str, options: &str) -> String {
    guest::shell_output(&format!("truncate -s 4M /tmp/{name}; losetup {options} -f /tmp/{name}"));
    guest::shell_output(&format!("losetup -a | grep /tmp/{name} | cut -d: -f1"))
}

fn a_read_only_device_opens_read_only() {
    conformance::read_only(&open(&loop_device("fixed", "-r")));
}

fn a_device_may_grow() {
    let path = loop_device("growing", "");
    let device = open(&format!("file:{path}?can-grow=on"));
    let mut queue = device.queue(1).unwrap();
    let write = || Request::write(4 * MIB, buffer_with(&device, &[1; 512]));
    assert_eq!(outcome(&mut queue, write()).unwrap_err().kind(), ErrorKind::OutOfRange);
    shell(&format!("truncate -s 5M /tmp/growing; losetup -c {path}"));
    assert_eq!((device.capacity(), outcome(&mut queue, write())), (5 * MIB, Ok(0)));
}

fn no_fallback_refuses_slow_zeroing() {
    shell("mkdir /tmp/ram; mount -t ramfs none /tmp/ram");
    // This file system has no `fallocate`, so a loop device on it cannot zero either.
    for path in [loop_device("ram/file", ""), "/tmp/ram/file".into()] {
        let device = open(&path);
        device.write_at(0, &[7; 8192]).unwrap();
        let error = device.write_zeroes(0, 4096, Flags::NO_FALLBACK).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        device.write_zeroes(4096, 4096, Flags::empty()).unwrap();
        assert_holds(&device, 0, &[[7; 4096], [0; 4096]].concat());
    }
}

const ZONE_BYTES: u64 = 8 * MIB;

/// Opens each zoned device and resets all of its zones. Zone 0 may be conventional.
fn zoned_devices() -> impl Iterator<Item = Device> {
    let uris =
        ["/dev/nullb0", "file:/dev/nullb0?io-uring=off", "/dev/block3", "nvme-uring:/dev/generic3"];
    uris.into_iter().map(open).inspect(|device| {
        device.execute(Request::all_zones(ZoneAction::Reset)).unwrap().result.unwrap();
    })
}

fn writes_to_a_zone_keep_their_order() {
    for device in zoned_devices() {
        let (mut queue, data) = (device.queue(120).unwrap(), pattern(3, 40 * 4096));
        for (offset, block) in (0..).step_by(4096).zip(data.chunks(4096)) {
            for zone in 1..=3 {
                let write = Request::write(zone * ZONE_BYTES + offset, buffer_with(&device, block));
                queue.submit(write).unwrap();
            }
        }
        (0..60).for_each(|_| assert_eq!(next_completion(&mut queue).result, Ok(0), "{device:?}"));
        (0..60).for_each(|_| assert_eq!(Waiting::CompletionFd.next(&mut queue).result, Ok(0)));
        (1..=3).for_each(|zone| assert_holds(&device, zone * ZONE_BYTES, &data));
    }
}

fn zone_errors_have_distinct_kinds() {
    for device in zoned_devices() {
        let run = |request| device.execute(request).unwrap().result.map_err(|error| error.kind());
        let write = |offset, len| run(Request::write(offset, device.buffer(len).unwrap()));
        assert_eq!(write(ZONE_BYTES + 4096, 4096), Err(ErrorKind::OffWritePointer));
        assert_eq!(write(ZONE_BYTES, 7 << 20), Err(ErrorKind::ZoneBoundary));
        assert_eq!(device.zones(ZONE_BYTES).next().unwrap().unwrap().state, ZoneState::Empty);
        assert_eq!(run(Request::zone(ZoneAction::Finish, ZONE_BYTES)), Ok(0));
        assert_eq!(write(ZONE_BYTES, 4096), Err(ErrorKind::ZoneFull));
        assert_eq!(
            run(Request::zone(ZoneAction::Open, ZONE_BYTES)),
            Err(ErrorKind::ZoneTransition)
        );
    }
}

fn all_zones_actions_skip_zones_in_other_states() {
    use ZoneState::{Closed, Empty, ExplicitlyOpen, Full};
    for device in zoned_devices() {
        device.write_at(ZONE_BYTES, &[1; 4096]).unwrap();
        for (action, state) in [
            (ZoneAction::Close, Closed),
            (ZoneAction::Open, ExplicitlyOpen),
            (ZoneAction::Finish, Full),
            (ZoneAction::Reset, Empty),
        ] {
            assert_eq!(device.execute(Request::all_zones(action)).unwrap().result, Ok(0));
            let states: Vec<_> =
                device.zones(ZONE_BYTES).take(2).map(|zone| zone.unwrap().state).collect();
            assert_eq!(states, [state, Empty], "{action:?} on {device:?}");
        }
    }
}
