//! `Device::buffer` reuses the space of dropped buffers.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;

use blkring::devices::Random;
use blkring::{Buffer, Device, ErrorKind, Request};
use blkring_tests::conformance::{assert_holds, pattern};
use blkring_tests::nvme_model::{Config, Model};

const PAGE_BYTES: usize = 4096;
const MIB: usize = 1 << 20;

/// Allocates buffers of one page, and remembers every address that it has had.
struct Tracker {
    device: Device,
    addresses: BTreeSet<usize>,
}

impl Tracker {
    fn new(device: Device) -> Self {
        Self { device, addresses: BTreeSet::new() }
    }

    fn buffer(&mut self) -> Buffer {
        let mut buffer = self.device.buffer(PAGE_BYTES).unwrap();
        assert_eq!(std::mem::replace(&mut buffer[9], 1), 0);
        self.addresses.insert(buffer.as_ptr().addr());
        buffer
    }

    /// Unlike the resident set size, this does not count the memory of other tests.
    fn resident_bytes(&self) -> usize {
        let pagemap = File::open("/proc/self/pagemap").unwrap();
        let is_present = |address: &&usize| {
            let (mut entry, page) = ([0; 8], **address / rustix::param::page_size());
            pagemap.read_exact_at(&mut entry, page as u64 * 8).unwrap();
            u64::from_ne_bytes(entry) >> 63 == 1
        };
        self.addresses.iter().filter(is_present).count() * PAGE_BYTES
    }
}

#[test]
fn four_megabytes_of_live_buffers_keep_little_more_resident() {
    let mut tracker = Tracker::new(blkring::open("mem:").unwrap());
    let keep_one_in_100 =
        |index: usize| Some(tracker.buffer()).filter(|_| index.is_multiple_of(100));
    let live: Vec<_> = (0..100_000).filter_map(keep_one_in_100).collect();
    let resident = tracker.resident_bytes();
    assert!((live.len() * PAGE_BYTES..5 * MIB).contains(&resident), "{resident} bytes");
}

#[test]
fn the_pages_of_a_past_peak_go_back_to_the_kernel() {
    let mut tracker = Tracker::new(blkring::open("mem:").unwrap());
    let peak: Vec<_> = (0..64 * MIB / PAGE_BYTES).map(|_| tracker.buffer()).collect();
    let live: Vec<_> = peak.into_iter().step_by(100).collect();
    let resident = tracker.resident_bytes();
    assert!(resident < 16 * MIB, "{resident} bytes");
    assert!(live.iter().all(|buffer| buffer[9] == 1));
}

#[test]
fn mapped_memory_is_reused_and_stays_the_memory_that_the_device_sees() {
    let model = Model::new(Config::default());
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(MIB as u64).unwrap();
    for device in [model.open("").unwrap(), blkring::open(image.path()).unwrap()] {
        let mut queue = device.queue(1).unwrap();
        let mut tracker = Tracker::new(device.clone());
        let peak: Vec<_> = (0..2000).map(|_| tracker.buffer()).collect();
        let _live: Vec<_> = peak.into_iter().step_by(100).collect();
        let again: Vec<_> = (0..1900).map(|_| tracker.buffer()).collect();
        assert!(tracker.addresses.len() < 2200, "{} places", tracker.addresses.len());
        for (seed, mut buffer) in (0..).zip(again.into_iter().step_by(200)) {
            buffer.copy_from_slice(&pattern(seed, PAGE_BYTES));
            assert_eq!(queue.execute(Request::write(0, buffer)).unwrap().result, Ok(0));
            assert_holds(&device, 0, &pattern(seed, PAGE_BYTES));
        }
    }
    model.assert_no_violations();
}

#[test]
fn buffers_of_any_size_start_as_zeros_and_never_overlap() {
    let device = blkring::open("mem:").unwrap();
    let work = |seed: u8| {
        let (mut random, mut live) = (Random::new(seed.into()), Vec::<(Buffer, u8)>::new());
        for value in (1..=u8::MAX).cycle().take(3000) {
            let len = random.below(1 << (value % 21)) as usize;
            let mut buffer = device.buffer(len).unwrap();
            let alignment = len.clamp(64, 4096).next_power_of_two();
            assert!(buffer.as_ptr().addr().is_multiple_of(alignment));
            assert!(buffer[..] == vec![0; len] && buffer.capacity() == len);
            buffer.fill(value);
            // The space must stay in use for as long as any part of the buffer exists.
            live.push((buffer.split_off(len / 4), value));
            while live.len() as u64 > random.below(400) {
                let (buffer, value) = live.swap_remove(random.below(live.len() as u64) as usize);
                assert!(buffer[..] == vec![value; buffer.len()]);
            }
        }
    };
    thread::scope(|scope| (0..3).for_each(|seed| _ = scope.spawn(move || work(seed))));
}

#[test]
fn a_pool_has_zeroed_buffers_that_the_device_accepts() {
    let model = Model::new(Config::default());
    let device = model.open("").unwrap();
    let pool = device.buffer_pool(3, 8192).unwrap();
    device.write_at(0, &pattern(1, 4096)).unwrap();
    let read = device.execute(Request::read_range(0, pool.take().unwrap(), 4096..8192)).unwrap();
    assert_eq!(read.bytes().unwrap(), [vec![0; 4096], pattern(1, 4096)].concat());
    assert_eq!(pool.available(), 2);
    for (count, len) in [(usize::MAX, 4096), (1, usize::MAX)] {
        assert_eq!(device.buffer_pool(count, len).unwrap_err().kind(), ErrorKind::OutOfMemory);
    }
    drop((device, pool));
    assert_ne!(model.lock().mapped_regions(), 0);
    drop(read);
    blkring_tests::conformance::eventually(|| model.lock().mapped_regions() == 0);
}
