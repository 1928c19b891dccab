//! Both drivers on a machine whose DMA is not coherent with its write-back cache.
#![allow(unsafe_code, reason = "starts the drivers on the device models")]

use blkring::backend::heap_slots;
use blkring_core::driver::Driver;
use blkring_core::{Buffer, BufferList, Disk, ErrorKind, Queue, Region, Request};
use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::{Controller, IoQueue};
use blkring_drivers::virtio::QueueDriver;
use blkring_tests::cache_model::{CachedHal, LINE_BYTES};
use blkring_tests::conformance::{assert_same, pattern};
use blkring_tests::nvme_model::ModelHal;
use blkring_tests::virtio_model::{Fault, Geometry, HeapHal};
use blkring_tests::{nvme_model, virtio_model};

use crate::fixture::{kind, start};

type NvmeQueue<'c, 'h> = Queue<'static, IoQueue<'c, nvme_model::Model, &'h CachedHal<ModelHal>>>;

/// Whether a write got its data to RAM, and whether a read returned it. The read's buffer starts dirty.
fn round_trips(
    queue: &mut Queue<'_, impl Driver>,
    hal: &CachedHal<impl Hal>,
    len: usize,
) -> [bool; 2] {
    let (mut source, mut target) = (hal.buffer(len), hal.buffer(len));
    let data = pattern(source.as_ptr().addr() as u64, len);
    source.copy_from_slice(&data);
    let source = queue.execute(Request::write(0, source)).unwrap().try_into_buffer().unwrap();
    target.fill(0xee);
    let target = queue.execute(Request::read(0, target)).unwrap().try_into_buffer().unwrap();
    [!hal.differs_from_ram(&source), target[..] == data]
}

fn list_storage() -> Buffer {
    Region::from_static(vec![0; 4096].leak()).unwrap().take(1024).unwrap()
}

/// `stored` returns the first bytes of the device's medium.
fn check_transfers(
    mut queue: Queue<'_, impl Driver>,
    hal: &CachedHal<impl Hal>,
    stored: impl Fn(usize) -> Vec<u8>,
) {
    // The last length is split into several segments or commands.
    for len in [512, 4096, 300 << 10] {
        assert_eq!(round_trips(&mut queue, hal, len), [true, true], "{len} bytes");
    }
    let mut list = BufferList::new(list_storage()).unwrap();
    (0..3).for_each(|_| list.push(hal.buffer(4096)).unwrap());
    let read = queue.execute(Request::read_vectored(0, list)).unwrap();
    assert_eq!(read.result, Ok(0));
    let bytes: Vec<_> =
        read.into_buffers().unwrap().iter().flat_map(|part| part.to_vec()).collect();
    assert_same(&bytes, &stored(3 * 4096), "a vectored read");

    // This buffer is aligned for the default line size, and shares a longer line with each neighbour.
    let mut before = hal.buffer(1024);
    let mut shared = before.split_off(LINE_BYTES / 2);
    let mut after = shared.split_off(512);
    shared.fill(7);
    let written = queue.execute(Request::write(0, shared)).unwrap();
    assert_eq!((written.result, stored(512)), (Ok(0), vec![7; 512]));
    before.fill(1);
    after.fill(2);
    let read = queue.execute(Request::read(4096, written.into_buffer().unwrap())).unwrap();
    assert_eq!(kind(read.result), Some(ErrorKind::Misaligned));
    assert!(before.iter().all(|byte| *byte == 1) && after.iter().all(|byte| *byte == 2));

    hal.skips_invalidate.set(true);
    assert_eq!(round_trips(&mut queue, hal, 512), [true, false]);
    hal.skips_invalidate.set(false);
    hal.skips_clean.set(true);
    assert_eq!(round_trips(&mut queue, hal, 512), [false, false]);
    hal.skips_clean.set(false);

    // Here the CPU changes a block between the device's write of it and the device's read.
    let (mut expected, mut bytes) = (stored(9000), vec![0; 9000]);
    let mut disk = Disk::new(queue, hal.buffer(4096)).unwrap();
    expected[100..8100].copy_from_slice(&pattern(3, 8000));
    disk.write_at(100, &expected[100..8100]).unwrap();
    disk.read_at(0, &mut bytes).unwrap();
    assert_same(&bytes, &expected, "what was read");
    assert_same(&stored(9000), &expected, "the medium");
}

#[test]
fn virtio_maintains_a_write_back_cache() {
    // The longest segment is not whole cache lines.
    let model = virtio_model::Model::new(Geometry { size_max: 65_535, ..Geometry::default() });
    // SAFETY: every buffer is dropped before the HAL.
    let hal = unsafe { CachedHal::new(HeapHal::default()) };
    let device = start(&model, &hal).unwrap();
    let mut queue = Queue::new(QueueDriver::new(&device, 8).unwrap(), heap_slots(8)).unwrap();

    // The device writes the buffer, and then makes the driver reset it.
    model.lock().disk.bytes[..512].fill(1);
    model.lock().faults.push_back(Fault::Id(99));
    let failed = queue.execute(Request::read(0, hal.buffer(512))).unwrap();
    assert_eq!(kind(failed.result), Some(ErrorKind::Protocol));
    assert_same(failed.bytes().unwrap(), &[1; 512], "the buffer of the failed read");

    check_transfers(queue, &hal, |len| model.lock().disk.bytes[..len].to_vec());
}

/// Runs `test` on a queue of an NVMe model.
fn with_nvme(test: impl FnOnce(NvmeQueue<'_, '_>, &CachedHal<ModelHal>, &nvme_model::Model)) {
    // With SGLs, a buffer needs only 4-byte alignment, so only the cache line can refuse it.
    let model = nvme_model::Model::new(nvme_model::Config { sgls: true, ..Default::default() });
    // SAFETY: every buffer is dropped before the HAL.
    let hal = unsafe { CachedHal::new(ModelHal::new(&model)) };
    // SAFETY: the HAL maps its memory for this model, and no other driver uses the model.
    let controller = unsafe { Controller::new(model.clone(), &hal, Default::default()) }.unwrap();
    let driver = controller.queue(&controller.namespace(1).unwrap(), 8, None).unwrap();
    test(Queue::new(driver, heap_slots(8)).unwrap(), &hal, &model);
    model.assert_no_violations();
}

#[test]
fn nvme_maintains_a_write_back_cache() {
    with_nvme(|queue, hal, model| {
        check_transfers(queue, hal, |len| model.lock().disk()[..len].to_vec());
    });
}

#[test]
fn nvme_invalidates_the_buffer_of_a_read_that_timed_out() {
    with_nvme(|mut queue, hal, model| {
        let buffer = hal.buffer(512);
        let ram = hal.ram_of(&buffer);
        model.lock().faults.hold_io = usize::MAX;
        queue.submit(Request::read(0, buffer)).unwrap();
        queue.poll();
        // The controller transfers the data, and never completes the command.
        // SAFETY: this is the buffer's copy in RAM, which the model is not accessing.
        unsafe { ram.write_bytes(1, 512) };
        let failed = (0..100_000).find_map(|_| {
            hal.pause();
            queue.poll();
            queue.pop()
        });
        let failed = failed.expect("the read times out");
        assert_eq!(kind(failed.result), Some(ErrorKind::TimedOut));
        assert_same(failed.bytes().unwrap(), &[1; 512], "the buffer of the failed read");
    });
}
