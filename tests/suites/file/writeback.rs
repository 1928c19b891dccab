//! Linux reports a writeback error once for each open file. These checks run in the guest, on a
//! block device and on an ext4 file that each contain a bad sector.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Barrier;
use std::thread;

use blkring::{Device, ErrorKind, Flags, Queue, Request, Uri};
use blkring_tests::conformance::{buffer_with, next_completion, outcome};
use blkring_tests::guest::shell;

use crate::uri;

pub(crate) const DISK_BYTES: u64 = 2 << 20;
pub(crate) const BAD_OFFSET: u64 = 1 << 20;

/// The file fills most of its file system, so that the bad sector is in `BAD_RANGE` of it.
pub(crate) const SETUP: &str = "
    mkfs.ext4 -qF -b 4096 -N 16 -m 0 -E nodiscard -O ^has_journal,^resize_inode /dev/block2
    mkdir /tmp/failing
    mount -t ext4 /dev/block2 /tmp/failing
    fallocate -l 1835008 /tmp/failing/file";

const BAD_RANGE: std::ops::Range<u64> = BAD_OFFSET - (256 << 10)..BAD_OFFSET + 4096;
const PATHS: [&str; 2] = ["/dev/block1", "/tmp/failing/file"];
const ENGINES: [&str; 2] = ["io-uring=on", "io-uring=off"];

/// Each kind of request that promises durability. None touches the bad sector.
const DURABLE: [fn(&Device) -> Request; 4] = [
    |_| Request::flush(),
    |device| Request::write(0, buffer_with(device, &[1; 4096])).flags(Flags::FUA),
    |_| Request::write_zeroes(0, 4096).flags(Flags::FUA),
    |_| Request::discard(0, 4096).flags(Flags::FUA),
];

fn for_each_file(check: impl Fn(&str, &str)) {
    for path in PATHS {
        ENGINES.iter().for_each(|engine| check(path, engine));
    }
}

fn doomed_data() -> Vec<u8> {
    vec![7; (BAD_RANGE.end - BAD_RANGE.start) as usize]
}

/// Writes over the bad sector through the page cache, and has another open file start the
/// writeback. The error is then pending on every file that was open already.
fn lose_data(path: &str) {
    let other = File::options().write(true).open(path).unwrap();
    other.write_all_at(&doomed_data(), BAD_RANGE.start).unwrap();
    other.sync_data().unwrap_err();
}

fn assert_nothing_is_durable(device: &Device, queue: &mut Queue) {
    for (index, request) in DURABLE.iter().enumerate() {
        for queue in [&mut *queue, &mut device.queue(1).unwrap()] {
            let result = outcome(queue, request(device));
            assert!(result.is_err(), "request {index} succeeded on {device:?}");
        }
    }
}

pub(crate) fn an_error_fails_every_later_flush() {
    for_each_file(|path, engine| {
        for first in DURABLE {
            let device = uri(path, engine).open().unwrap();
            let (mut taker, mut other) = (device.queue(1).unwrap(), device.queue(1).unwrap());
            // Each device is opened after the previous one's error, which is how to recover.
            assert_eq!(outcome(&mut taker, first(&device)), Ok(0));
            lose_data(path);
            outcome(&mut taker, first(&device)).unwrap_err();
            assert_nothing_is_durable(&device, &mut other);
            let error = outcome(&mut taker, Request::flush()).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Io);
            assert!(error.to_string().contains("open the device again"), "{error}");
            device.read_at(0, &mut [0; 4096]).unwrap();
        }
    });
}

pub(crate) fn an_error_fails_the_flushes_in_flight() {
    for_each_file(|path, engine| {
        // The kernel gives the error to a request whose queue is not polled until later.
        for first in DURABLE {
            let device = uri(path, engine).open().unwrap();
            let (mut idle, mut busy) = (device.queue(1).unwrap(), device.queue(1).unwrap());
            lose_data(path);
            idle.submit(first(&device)).unwrap();
            idle.poll();
            outcome(&mut busy, Request::flush()).unwrap_err();
            next_completion(&mut idle).result.unwrap_err();
        }
        // Four flushes wait for the same writeback.
        let (device, barrier) = (uri(path, engine).open().unwrap(), Barrier::new(4));
        let queues = [(); 4].map(|()| device.queue(1).unwrap());
        device.write_at(BAD_RANGE.start, &doomed_data()).unwrap();
        thread::scope(|scope| {
            for mut queue in queues {
                let barrier = &barrier;
                scope.spawn(move || {
                    barrier.wait();
                    outcome(&mut queue, Request::flush()).unwrap_err();
                });
            }
        });
    });
}

/// Without /proc the file cannot be opened a second time, so only the order of the flushes helps.
pub(crate) fn an_error_fails_every_flush_without_procfs() {
    shell("mount -t tmpfs none /proc");
    let result = std::panic::catch_unwind(an_error_fails_the_flushes_in_flight);
    shell("umount /proc");
    result.unwrap();
}

pub(crate) fn an_error_that_another_call_takes_fails_every_flush() {
    for_each_file(|path, engine| {
        let open = |flags| {
            let file = File::options().read(true).write(true).custom_flags(flags).open(path);
            let file = file.unwrap();
            let uri = Uri::from_fd("file", file.try_clone().unwrap().into());
            let device = uri.with("io-uring", engine.split_once('=').unwrap().1).open().unwrap();
            lose_data(path);
            (file, device.queue(1).unwrap(), device)
        };
        let (file, mut queue, device) = open(0);
        file.sync_data().unwrap_err();
        assert_nothing_is_durable(&device, &mut queue);

        let (_file, mut queue, device) = open(libc::O_DSYNC);
        device.write_at(0, &[1; 4096]).unwrap_err();
        assert_nothing_is_durable(&device, &mut queue);

        // Whether these see the error is up to the kernel.
        let (_file, mut queue, device) = open(0);
        _ = device.write_zeroes(0, 4096, Flags::NO_UNMAP);
        _ = device.write_zeroes(0, 4096, Flags::empty());
        _ = device.discard(0, 4096);
        assert_nothing_is_durable(&device, &mut queue);
    });
}

/// A direct read first writes back the dirty pages of its range.
pub(crate) fn a_direct_read_does_not_hide_an_error() {
    for_each_file(|path, engine| {
        let device = uri(path, &format!("{engine}&direct=on")).open().unwrap();
        let (other, mut data) = (File::options().write(true).open(path).unwrap(), doomed_data());
        other.write_all_at(&data, BAD_RANGE.start).unwrap();
        device.read_at(BAD_RANGE.start, &mut data).unwrap_err();
        (0..2).for_each(|_| drop(device.flush().unwrap_err()));
    });
}

/// The write itself reports the failure, so nothing that was acknowledged is lost.
pub(crate) fn a_failed_direct_write_does_not_fail_flushes() {
    for_each_file(|path, engine| {
        let device = uri(path, &format!("{engine}&direct=on")).open().unwrap();
        let write = Request::write(BAD_RANGE.start, buffer_with(&device, &doomed_data()));
        device.execute(write.flags(Flags::FUA)).unwrap().result.unwrap_err();
        device.flush().unwrap();
    });
}
