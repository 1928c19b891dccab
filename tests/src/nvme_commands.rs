//! Checks of NVMe metadata and typed commands that hold on any controller and through any backend.
//!
//! They overwrite the first MiB of a namespace. They avoid block 0, at which QEMU accepts a wrong
//! guard.

use blkring::nvme::{
    self, Admin, BlockFormat, Checks, Feature, FeatureSelect, LogPage, ProtectionType, request,
};
use blkring::{Device, ErrorKind, Flags, Queue, Request};

use crate::conformance::{assert_same, buffer_with, complete, outcome, pattern};

const START: u64 = 64 << 10;
const BLOCKS: usize = 5;

/// The format of an NVMe device's blocks.
pub fn format_of(device: &Device) -> BlockFormat {
    nvme::namespace(device).expect("an NVMe device").block_format()
}

/// The kind of error with which `request` fails, if it does.
pub fn failure(queue: &mut Queue, request: Request) -> Option<ErrorKind> {
    outcome(queue, request).err().map(|error| error.kind())
}

/// What an ordinary write of `data` at `offset` stores, as a buffer with metadata.
pub fn with_metadata(format: &BlockFormat, offset: u64, data: &[u8]) -> Vec<u8> {
    let blocks = data.len() / format.block_bytes as usize;
    let mut bytes = vec![0; format.buffer_bytes(blocks)];
    for (index, block) in data.chunks(format.block_bytes as usize).enumerate() {
        bytes[format.block(index, blocks).0].copy_from_slice(block);
    }
    format.protect(offset, &mut bytes, 0).unwrap();
    bytes
}

fn read(device: &Device, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0xee; len];
    device.read_at(offset, &mut bytes).unwrap();
    bytes
}

fn read_with_metadata(device: &Device, queue: &mut Queue, checks: Checks) -> Vec<u8> {
    let buffer = device.buffer(format_of(device).buffer_bytes(BLOCKS)).unwrap();
    let completion = complete(queue, request::read_with_metadata(START, buffer, checks));
    completion.try_into_buffer().unwrap().to_vec()
}

/// A program's own metadata is stored and returned, and agrees with ordinary reads and writes.
pub fn metadata_round_trips(device: &Device) {
    let (format, queue) = (format_of(device), &mut device.queue(2).unwrap());
    let mut bytes = pattern(1, format.buffer_bytes(BLOCKS));
    format.protect(START, &mut bytes, 0x1234).unwrap();
    let checks = Checks::STANDARD.with_application_tag(0x1234);
    let write = request::write_with_metadata(START, buffer_with(device, &bytes), checks);
    assert_eq!(outcome(queue, write.flags(Flags::FUA)), Ok(0));
    assert_same(&read_with_metadata(device, queue, checks), &bytes, "data and metadata");
    let blocks = (0..BLOCKS).map(|index| &bytes[format.block(index, BLOCKS).0]);
    let data = blocks.collect::<Vec<_>>().concat();
    assert_same(&read(device, START, data.len()), &data, "the data alone");

    // The read above has left metadata in the driver's memory, which must not be written back.
    let data = pattern(2, data.len());
    device.write_at(START, &data).unwrap();
    let stored = read_with_metadata(device, queue, Checks::STANDARD);
    assert_same(&stored, &with_metadata(&format, START, &data), "after an ordinary write");

    let zeroes = Request::write_zeroes(START, data.len() as u64).flags(Flags::NO_UNMAP);
    assert_eq!(outcome(queue, zeroes), Ok(0));
    let stored = read_with_metadata(device, queue, Checks::STANDARD);
    assert_eq!(format.check(START, &stored, Checks::STANDARD), Ok(()));
    assert_same(&read(device, START, data.len()), &vec![0; data.len()], "zeroed blocks");
}

/// A wrong guard or tag fails a write. If it is stored anyway, it fails reads and verifies.
pub fn wrong_protection_is_reported(device: &Device) {
    const FAILED: Option<ErrorKind> = Some(ErrorKind::Protection);
    let (format, queue) = (format_of(device), &mut device.queue(2).unwrap());
    let data = pattern(3, BLOCKS * format.block_bytes as usize);
    let write = |bytes: &[u8], checks| {
        request::write_with_metadata(START, buffer_with(device, bytes), checks)
    };
    let good = with_metadata(&format, START, &data);
    let mut damaged = good.clone();
    damaged[format.block(3, BLOCKS).0.start] ^= 1;
    let mut cases = vec![(damaged, 0x282)];
    if format.protection.expect("a protected namespace").kind != ProtectionType::Type3 {
        cases.push((with_metadata(&format, 2 * START, &data), 0x284));
    }
    for (bytes, status) in cases {
        let on_host = format.check(START, &bytes, Checks::STANDARD);
        assert_eq!(on_host.err().map(|error| error.kind()), FAILED);
        let error = outcome(queue, write(&bytes, Checks::STANDARD)).unwrap_err();
        assert_eq!(
            (Some(error.kind()), error.status()),
            (FAILED, Some(blkring::Status::Nvme(status)))
        );
        assert_eq!(outcome(queue, write(&bytes, Checks::NONE)), Ok(0));
        assert_eq!(failure(queue, Request::read(START, buffer_with(device, &data))), FAILED);
        assert_eq!(failure(queue, request::verify(START, data.len() as u64)), FAILED);
        assert_same(&read_with_metadata(device, queue, Checks::NONE), &bytes, "unchecked blocks");
    }
    let other_tag = Checks::STANDARD.with_application_tag(7);
    assert!(format.check(START, &good, other_tag).is_err());
    assert_eq!(failure(queue, write(&good, other_tag)), FAILED);
    assert_eq!(outcome(queue, write(&good, Checks::STANDARD)), Ok(0));
}

/// Compare tells equal blocks from different ones, and Verify accepts good blocks.
pub fn compare_and_verify(device: &Device) {
    let (format, queue) = (format_of(device), &mut device.queue(2).unwrap());
    let mut data = pattern(4, BLOCKS * format.block_bytes as usize);
    device.write_at(START, &data).unwrap();
    let compare = |data: &[u8]| {
        request::compare(START, buffer_with(device, &with_metadata(&format, START, data)))
    };
    assert_eq!(outcome(queue, compare(&data)), Ok(0));
    *data.last_mut().unwrap() ^= 1;
    assert_eq!(failure(queue, compare(&data)), Some(ErrorKind::Miscompare));
    assert_eq!(outcome(queue, request::verify(START, data.len() as u64)), Ok(0));
}

/// Copy joins its sources at the destination, where they can be read with all checks.
pub fn copy(device: &Device) {
    let queue = &mut device.queue(2).unwrap();
    let data = pattern(5, 64 << 10);
    device.write_at(START, &data).unwrap();
    let parts = [32768..40960, 0..4096, 16384..28672];
    let sources = parts.clone().map(|part| START + part.start as u64..START + part.end as u64);
    let list = device.buffer(sources.len() * request::RANGE_BYTES).unwrap();
    assert_eq!(outcome(queue, request::copy(&sources, 4 * START, list).flags(Flags::FUA)), Ok(0));
    let expected = parts.map(|part| &data[part]).concat();
    assert_same(&read(device, 4 * START, expected.len()), &expected, "the copy");
}

/// One command discards every other page of 200, on a device whose discarded blocks read as zeros.
pub fn discard_of_many_ranges(device: &Device) {
    let queue = &mut device.queue(2).unwrap();
    let mut data = pattern(6, 200 * 4096);
    device.write_at(START, &data).unwrap();
    let ranges: Vec<_> =
        (0..100).map(|index| START + index * 8192).map(|at| at..at + 4096).collect();
    let list = device.buffer(ranges.len() * request::RANGE_BYTES).unwrap();
    assert_eq!(outcome(queue, request::discard(&ranges, list)), Ok(0));
    data.chunks_mut(8192).for_each(|pair| pair[..4096].fill(0));
    assert_same(&read(device, START, data.len()), &data, "after the discard");
}

/// Log pages and features can be read and set, and the dangerous features cannot.
pub fn logs_and_features(admin: &Admin) {
    const TEMPERATURE_THRESHOLD: u8 = 0x04;
    const TIMESTAMP: u8 = 0x0e;
    let mut start = [0; 8];
    admin.log_page(LogPage::new(2), &mut start).unwrap();
    let kelvin = admin.health().unwrap().temperature_kelvin;
    assert!(kelvin > 273 && kelvin.to_bytes() == start[1..3], "{kelvin} K");
    let missing = admin.log_page(LogPage::new(0x7e), &mut start).unwrap_err();
    assert_eq!(missing.kind(), ErrorKind::Unsupported);
    assert!(missing.to_string().contains("log page 0x7e"), "{missing}");

    let get =
        |id, data: &mut [u8]| admin.get_feature(Feature::new(id, 0), FeatureSelect::Current, data);
    admin.set_feature(Feature::new(TEMPERATURE_THRESHOLD, 350), false, &[]).unwrap();
    assert_eq!(get(TEMPERATURE_THRESHOLD, &mut []).unwrap(), 350);
    admin.set_feature(Feature::new(TIMESTAMP, 0), false, &[0, 0, 0, 0, 0, 0x55]).unwrap();
    get(TIMESTAMP, &mut start).unwrap();
    assert_eq!(start[5], 0x55);
    assert_eq!(get(TIMESTAMP, &mut start[..4]).unwrap_err().kind(), ErrorKind::InvalidInput);

    for (id, name) in [(0x0d, "Host Memory Buffer"), (0x07, "Number of Queues"), (0xc1, "unknown")]
    {
        let error = admin.set_feature(Feature::new(id, 1), false, &[]).unwrap_err();
        assert_eq!((error.kind(), error.status()), (ErrorKind::Unsupported, None));
        assert!(error.to_string().contains(name), "{error}");
    }
    assert_eq!(get(0xc1, &mut [0; 4096]).unwrap_err().status(), None, "it was not sent");
}

/// A format waits for the queues to be gone, and a device from before it can make no new one.
/// `open` opens the namespace, whose blocks must not have the `new` format yet.
pub fn format_excludes_queues(open: impl Fn() -> Device, new: BlockFormat) {
    let device = open();
    assert_ne!(format_of(&device), new);
    let (admin, mut options) = (Admin::of(&device).unwrap(), nvme::FormatOptions::default());
    options.blocks = Some(new);
    let queue = device.queue(1).unwrap();
    assert_eq!(admin.format(options).unwrap_err().kind(), ErrorKind::Busy);
    drop(queue);
    admin.format(options).unwrap();
    let stale = device.queue(1).unwrap_err();
    assert!(stale.to_string().contains("opened again"), "{stale}");
    drop((admin, device));
    let device = open();
    assert_eq!(format_of(&device), new);
    metadata_round_trips(&device);
}
