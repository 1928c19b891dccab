//! The limits and the time-out that the kernel sets for a device. These checks run in the guest.

use std::time::{Duration, Instant};

use blkring::zone::ZoneAction;
use blkring::{ErrorKind, Flags, Request};
use blkring_tests::conformance::{assert_holds, buffer_with, next_completion, outcome, pattern};
use blkring_tests::guest::{self, shell, shell_output};

const MIB: usize = 1 << 20;
const PASSTHROUGH: &str = "nvme-uring:/dev/generic3";

/// The sysfs directory of the queue of `PASSTHROUGH`'s block device.
fn passthrough_queue() -> String {
    format!("/sys/block/{}/queue", shell_output("readlink /dev/block3"))
}

/// The number of write system calls of this thread, and of write requests that nullb0 has had.
fn write_counts() -> [u64; 2] {
    let word = |path, index| {
        let text = std::fs::read_to_string(path).unwrap();
        text.split_whitespace().nth(index).unwrap().parse().unwrap()
    };
    [word("/proc/thread-self/io", 7), word("/sys/block/nullb0/stat", 4)]
}

/// Before Linux 6.10, only the mq-deadline scheduler keeps the pieces of a split write in order.
pub(crate) fn the_kernel_never_splits_a_zoned_write() {
    shell("echo none >/sys/block/nullb0/queue/scheduler");
    let data = pattern(1, 2 * MIB);
    for keys in ["io-uring=off", "io-uring=on"] {
        let device = crate::uri("/dev/nullb0", keys).open().unwrap();
        let mut queue = device.queue(1).unwrap();
        // Segments of 1,536 bytes end within a page, where this device cannot join them.
        for (segment_bytes, count) in [(2 * MIB, 1), (4096, 512), (1536, 64)] {
            assert_eq!(outcome(&mut queue, Request::zone(ZoneAction::Reset, 0)), Ok(0));
            let mut list = device.buffer_list(count).unwrap();
            for segment in data.chunks(segment_bytes).take(count) {
                list.push(buffer_with(&device, segment)).unwrap();
            }
            let before = write_counts();
            assert_eq!(outcome(&mut queue, Request::write_vectored(0, list)), Ok(0));
            let after = write_counts();
            // Only the fallback makes its system calls on this thread.
            if keys == "io-uring=off" {
                assert_eq!(after[0] - before[0], after[1] - before[1], "{segment_bytes}");
            }
            assert_holds(&device, 0, &data[..segment_bytes * count]);
        }
    }
}

pub(crate) fn zeroing_fails_on_a_device_that_has_shrunk() {
    let path =
        shell_output("truncate -s 2M /tmp/shrinks; /usr/sbin/losetup --show -f /tmp/shrinks");
    let mut queue = blkring::open(&path).unwrap().queue(1).unwrap();
    shell(&format!("truncate -s 1M /tmp/shrinks; losetup -c {path}"));
    let error = outcome(&mut queue, Request::write_zeroes(0, 2 * MIB as u64)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutOfRange);
}

pub(crate) fn passthrough_follows_the_write_zeroes_quirk() {
    assert_eq!(shell_output(&format!("cat {}/write_zeroes_max_bytes", passthrough_queue())), "0");
    let device = blkring::open(PASSTHROUGH).unwrap();
    assert_eq!(device.limits().max_write_zeroes, 0);
    device.write_at(0, &[7; 8192]).unwrap();
    device.write_zeroes(0, 4096, Flags::empty()).unwrap();
    assert_holds(&device, 0, &[[0; 4096], [7; 4096]].concat());
}

pub(crate) fn passthrough_follows_the_discard_limit() {
    let max_discard = || blkring::open(PASSTHROUGH).unwrap().limits().max_discard;
    assert!((1..4 << 30).contains(&max_discard()), "{}", max_discard());
    for bytes in [1 << 20, 0] {
        shell(&format!("echo {bytes} >{}/discard_max_bytes", passthrough_queue()));
        assert_eq!(max_discard(), bytes);
    }
}

pub(crate) fn passthrough_follows_the_io_timeout() {
    let device = blkring::open(PASSTHROUGH).unwrap();
    let mut queue = device.queue(2).unwrap();
    shell(&format!("dmesg -c >/dev/null; echo 1500 >{}/io_timeout", passthrough_queue()));
    guest::stall("good", true);
    // QEMU holds back the second read. It is small, because a controller reset would wait for it.
    for buffer in device.buffers(2, 512).unwrap() {
        queue.submit(Request::read(0, buffer)).unwrap();
    }
    // With the other backends' default of 30 s, the kernel would not have logged a time-out by then.
    let deadline = Instant::now() + Duration::from_secs(25);
    queue.poll();
    let has_timed_out = || shell_output("dmesg").contains("timeout, ");
    while Instant::now() < deadline && !has_timed_out() {
        std::thread::sleep(Duration::from_millis(100));
    }
    let has_timed_out = has_timed_out();
    guest::stall("good", false);
    (0..2).for_each(|_| drop(next_completion(&mut queue)));
    assert!(has_timed_out);
}
