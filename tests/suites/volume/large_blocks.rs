//! Volumes keep their size and their 512-byte sectors on a device with 4 KiB blocks.

#![allow(unsafe_code, reason = "a test driver implements `Driver`")]

use std::thread;

use blkring::devices::{Faults, FaultyDisk, FaultyQueue};
use blkring::driver::{Driver, Jobs};
use blkring::{Flags, Limits, Request};
use blkring_tests::conformance::TEST_TIMEOUT;

use crate::files::pool_file;
use crate::*;

const SECTOR: u64 = 512;

/// The request and buffer alignments that a test's device demands.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Alignments {
    pub(crate) request_bytes: u32,
    pub(crate) buffer_bytes: u32,
}

impl Alignments {
    pub(crate) const SECTORS: Self = Self { request_bytes: 512, buffer_bytes: 512 };
    /// Like a file with `O_DIRECT` on a 4Kn drive.
    pub(crate) const DIRECT_4K: Self = Self { request_bytes: 4096, buffer_bytes: 4096 };
    /// Like a 4Kn NVMe namespace, whose buffers need less alignment than its requests.
    pub(crate) const NVME_4K: Self = Self { request_bytes: 4096, buffer_bytes: 512 };

    pub(crate) fn apply(self, mut limits: Limits) -> Limits {
        limits.request_alignment = self.request_bytes;
        limits.optimal_alignment = self.request_bytes;
        limits.buffer_alignment = self.buffer_bytes;
        limits
    }
}

/// A driver with stricter alignments, which the queue on top of it enforces.
pub(crate) struct Realigned<D>(pub(crate) D, pub(crate) Alignments);

// SAFETY: every job is passed unchanged to the inner driver.
unsafe impl<D: Driver> Driver for Realigned<D> {
    fn limits(&self) -> Limits {
        self.1.apply(self.0.limits())
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        self.0.poll(jobs);
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.0.stop(jobs)
    }
}

type Disk = Arc<FaultyDisk<Vec<u8>>>;

/// A disk that completes commands out of order.
fn new_disk(size_bytes: u64) -> Disk {
    let disk = FaultyDisk::new(vec![0; FaultyDisk::memory_for(size_bytes as usize)], 1);
    let mut faults = Faults::default();
    faults.delay_polls = 2;
    disk.set_faults(faults);
    Arc::new(disk)
}

fn attach(disk: &Disk, alignments: Alignments) -> Device {
    let disk = disk.clone();
    Device::from_driver(move || Realigned(FaultyQueue::new(disk.clone()), alignments)).unwrap()
}

fn pattern(len: u64, seed: u64) -> Vec<u8> {
    (0..len).map(|position| ((position + seed) % 251) as u8).collect()
}

#[test]
fn a_volume_has_the_same_size_and_bytes_on_any_device() {
    const SIZE: u64 = 3 * CLUSTER + 3 * SECTOR;
    let disk = new_disk(4 * MIB);
    let device = new_volume(&*new_pool(&attach(&disk, Alignments::SECTORS), CLUSTER), "v", SIZE);
    device.write_at(0, &pattern(SIZE, 0)).unwrap();
    drop(device);
    for (alignments, round) in [Alignments::DIRECT_4K, Alignments::NVME_4K].into_iter().zip(0..) {
        let pool = volume::open_device(attach(&disk, alignments)).unwrap();
        let device = open(&*pool, "v");
        let limits = device.limits();
        assert_eq!(limits.capacity, SIZE);
        assert_eq!((limits.request_alignment, limits.buffer_alignment), (512, 512));
        assert_eq!(limits.optimal_alignment, 4096);
        assert!(get(&device, 0, SIZE) == pattern(SIZE, round));
        device.write_at(0, &pattern(SIZE, round + 1)).unwrap();
    }

    // Growth exposes the rest of the last block, which the writes above must have left as zeros.
    let pool = volume::open_device(attach(&disk, Alignments::DIRECT_4K)).unwrap();
    pool.resize("v", SIZE + SECTOR).unwrap();
    assert_holds(&open(&*pool, "v"), SIZE, SECTOR, 0);
    assert_eq!(new_volume(&*pool, "tiny", SECTOR).capacity(), SECTOR);
}

#[test]
fn a_buffered_file_still_takes_single_bytes_and_direct_io_sees_them() {
    let (_directory, path) = pool_file(4 * MIB);
    let device = new_volume(&*volume::open(&path).unwrap(), "v", 9 * SECTOR);
    let mut buffer = device.buffer(3).unwrap();
    buffer.fill(7);
    device.execute(Request::write(9 * SECTOR - 3, buffer)).unwrap().result.unwrap();
    drop(device);
    let device = open(&*volume::open(format!("{}?direct=on", path.display())).unwrap(), "v");
    assert_eq!((device.capacity(), device.limits().request_alignment), (9 * SECTOR, 512));
    assert_eq!(get(&device, 9 * SECTOR - 4, 4), [0, 7, 7, 7]);
}

#[test]
fn conformance() {
    for (alignments, cluster_bytes) in [(Alignments::DIRECT_4K, MIB), (Alignments::NVME_4K, 4096)] {
        let disk = attach(&new_disk(64 * MIB), alignments);
        conforms(&*new_pool(&disk, cluster_bytes));
        assert_consistent(&disk);
    }
}

#[test]
fn buffers_need_only_the_alignment_of_a_sector() {
    let pool = new_pool(&attach(&new_disk(8 * MIB), Alignments::DIRECT_4K), CLUSTER);
    let device = new_volume(&*pool, "v", MIB);
    let skewed = |len: u64| device.buffer(4096 + len as usize).unwrap().split_off(512);
    let ranges = [(0, 3 * CLUSTER), (SECTOR, SECTOR), (4096, 4096), (3584, 2 * CLUSTER + 1024)];
    let mut expected = vec![0; 4 * CLUSTER as usize];
    // The first round allocates, the second overwrites, and the third copies on write.
    for round in 0..3 {
        for (offset, len) in ranges {
            let (data, mut buffer) = (pattern(len, round + offset), skewed(len));
            buffer.set_len(data.len());
            buffer.copy_from_slice(&data);
            let written = device.execute(Request::write(offset, buffer)).unwrap();
            written.result.unwrap();
            let mut buffer = written.into_buffer().unwrap();
            buffer.fill(0xee);
            let read = device.execute(Request::read(offset, buffer)).unwrap();
            assert!(read.result.is_ok() && read.bytes() == Some(&data[..]));
            expected[offset as usize..][..data.len()].copy_from_slice(&data);
            assert!(get(&device, 0, 4 * CLUSTER) == expected);
        }
        if round == 1 {
            pool.create_snapshot("v", "s").unwrap();
        }
    }
}

#[test]
fn a_full_pool_takes_writes_to_part_of_a_block() {
    let pool = new_pool(&attach(&new_disk(2 * MIB), Alignments::DIRECT_4K), CLUSTER);
    let device = new_volume(&*pool, "v", 4 * MIB);
    let filling = device.execute(Request::write_zeroes(0, 4 * MIB).flags(Flags::NO_UNMAP));
    assert!(filling.is_err() || filling.is_ok_and(|completion| completion.result.is_err()));
    assert_eq!(pool.info().unwrap().free_bytes, 0);
    put(&device, SECTOR, SECTOR, 1);
    assert_eq!(get(&device, SECTOR - 1, 2), [0, 1]);
}

/// The sectors that each thread owns in every 12 KiB. The first two blocks are shared among
/// threads, and the third thread's range covers the last block and a part of the one before it.
const OWNED_SECTORS: [(u64, u64); 4] = [(0, 1), (1, 9), (13, 11), (10, 3)];
const STRIPES: u64 = 8;
const STRIPE_BYTES: u64 = 12 * KIB;

/// Writes or zeroes its own sectors, and checks each time that no other thread has undone that.
fn write_own_sectors(device: &Device, (first, count): (u64, u64)) {
    let mut queue = device.queue(STRIPES as usize).unwrap();
    let offsets = || (0..STRIPES).map(|stripe| stripe * STRIPE_BYTES + first * SECTOR);
    for round in 1..=60 {
        let byte = if round % 5 == 0 { 0 } else { round };
        for offset in offsets() {
            let mut buffer = device.buffer((count * SECTOR) as usize).unwrap();
            buffer.fill(byte);
            let request = match byte {
                0 => Request::write_zeroes(offset, count * SECTOR),
                _ => Request::write(offset, buffer),
            };
            queue.submit(request).unwrap();
        }
        while queue.outstanding() != 0 {
            assert!(queue.wait(TEST_TIMEOUT), "a write hangs");
            queue.pop().unwrap().result.unwrap();
        }
        thread::yield_now();
        offsets().for_each(|offset| assert_holds(device, offset, count * SECTOR, byte));
    }
}

#[test]
fn threads_that_share_blocks_lose_no_sector_and_change_no_snapshot() {
    let disk = attach(&new_disk(16 * MIB), Alignments::DIRECT_4K);
    let pool = new_pool(&disk, CLUSTER);
    let device = new_volume(&*pool, "v", STRIPES * STRIPE_BYTES);
    let contents = |name: &str| get(&open(&*pool, &format!("v@{name}")), 0, device.capacity());
    let snapshots: Vec<_> = thread::scope(|scope| {
        for sectors in OWNED_SECTORS {
            let device = &device;
            scope.spawn(move || write_own_sectors(device, sectors));
        }
        let names = (0..20).map(|number| number.to_string());
        names
            .map(|name| {
                pool.create_snapshot("v", &name).unwrap();
                (contents(&name), name)
            })
            .collect()
    });
    assert!(snapshots.iter().all(|(at_first, name)| contents(name) == *at_first));
    drop((device, pool));
    assert_consistent(&disk);
}
