//! The devices in memory.

use std::collections::HashSet;
use std::sync::Arc;

use blkring::devices::{Faults, FaultyDisk, FaultyQueue};
use blkring::{Device, ErrorKind, Flags, Request};
use blkring_tests::conformance::{self, Waiting, assert_holds, buffer_with};

type Disk = Arc<FaultyDisk<Vec<u8>>>;

fn faulty(capacity: usize, seed: u64, adjust: impl FnOnce(&mut Faults)) -> Disk {
    let disk = FaultyDisk::new(vec![0; FaultyDisk::memory_for(capacity)], seed);
    let mut faults = Faults::default();
    adjust(&mut faults);
    disk.set_faults(faults);
    Arc::new(disk)
}

fn open(disk: &Disk) -> Device {
    let disk = disk.clone();
    Device::from_driver(move || FaultyQueue::new(disk.clone())).unwrap()
}

/// A disk on which a command waits for `polls` polls on average.
pub(crate) fn delaying_disk(polls: u32) -> Device {
    open(&faulty(1 << 20, 1, |faults| faults.delay_polls = polls))
}

#[test]
fn the_ram_disk_conforms() {
    let device = blkring::open("mem:?size=8M").unwrap();
    conformance::run(&device);
    conformance::random_comparison(&device, 2, 20_000);
    conformance::read_only(&blkring::open("mem:?size=8M&read-only=on").unwrap());
}

#[test]
fn the_faulty_disk_conforms_while_it_only_delays() {
    conformance::run(&open(&faulty(4 << 20, 1, |faults| faults.delay_polls = 5)));
}

#[test]
fn the_null_device_moves_no_data() {
    let device = blkring::open("null:?size=1P").unwrap();
    let read = device.execute(Request::read(1 << 49, buffer_with(&device, &[7; 512]))).unwrap();
    assert_eq!((read.result, read.bytes()), (Ok(0), Some(&[7; 512][..])));
}

/// What eight sectors hold after they were flushed as 1, written as 2 and 3, and lost power.
fn after_a_cut(seed: u64) -> [u8; 8] {
    let disk = faulty(8192, seed, |_| ());
    let device = open(&disk);
    device.write_at(0, &[1; 4096]).unwrap();
    device.flush().unwrap();
    let fua = Request::write(4096, buffer_with(&device, &[9; 512])).flags(Flags::FUA);
    device.execute(fua).unwrap().result.unwrap();
    device.write_at(0, &[2; 4096]).unwrap();
    disk.cut_power_after(0);
    assert_eq!(device.write_at(0, &[3; 4096]).unwrap_err().kind(), ErrorKind::Gone);
    disk.power_on();
    assert_eq!(device.flush().unwrap_err().kind(), ErrorKind::Gone);
    let (device, mut bytes) = (open(&disk), [0; 4096]);
    assert_holds(&device, 4096, &[9; 512]);
    device.read_at(0, &mut bytes).unwrap();
    assert!(bytes.chunks(512).all(|sector| sector == [sector[0]; 512]));
    std::array::from_fn(|sector| bytes[sector * 512])
}

#[test]
fn a_power_cut_loses_and_tears_only_what_was_not_flushed() {
    let outcomes: Vec<_> = (0..200).map(after_a_cut).collect();
    assert_eq!(
        outcomes.iter().flatten().copied().collect::<HashSet<_>>(),
        HashSet::from([1, 2, 3])
    );
    assert!(outcomes.contains(&[1; 8]));
    assert!(outcomes.iter().any(|sectors| sectors[0] < sectors[7]));
    assert_eq!(outcomes[..20], (0..20).map(after_a_cut).collect::<Vec<_>>());
}

#[test]
fn the_faulty_disk_reorders_and_fails_requests() {
    let device =
        open(&faulty(1 << 20, 3, |faults| (faults.delay_polls, faults.read_errors) = (4, 4)));
    let mut queue = device.queue(64).unwrap();
    for (index, buffer) in (0..).zip(device.buffers(64, 512).unwrap()) {
        queue.submit(Request::read(0, buffer).user_data(index)).unwrap();
    }
    let completions: Vec<_> = (0..64).map(|_| Waiting::Poll.next(&mut queue)).collect();
    assert!(!completions.is_sorted_by_key(|completion| completion.user_data));
    let failures = completions
        .iter()
        .filter(|done| done.result.is_err_and(|error| error.kind() == ErrorKind::Media));
    assert!((4..32).contains(&failures.count()));
}

#[test]
fn the_data_path_does_not_allocate() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(1 << 20).unwrap();
    for device in [blkring::open("mem:?size=1M").unwrap(), blkring::open(file.path()).unwrap()] {
        let (mut queue, mut buffers) = (device.queue(8).unwrap(), device.buffers(8, 4096).unwrap());
        let mut rounds = |count| {
            for (round, waiting) in (0..count).zip(Waiting::ALL.into_iter().cycle()) {
                while let Some(buffer) = buffers.pop() {
                    let request = if round % 2 == 0 { Request::read } else { Request::write };
                    queue.submit(request(buffers.len() as u64 * 4096, buffer)).unwrap();
                }
                buffers.extend((0..8).map(|_| waiting.next(&mut queue).into_buffer().unwrap()));
                queue.submit(Request::write_zeroes(0, 8192)).unwrap();
                waiting.next(&mut queue).result.unwrap();
            }
        };
        // The completion fd, and the thread that zeroes a file, are made on first use.
        rounds(6);
        assert_eq!(blkring_tests::allocations::during(|| rounds(60)), 0, "{device:?}");
    }
}
