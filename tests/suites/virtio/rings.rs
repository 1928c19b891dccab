//! Tests split and packed rings against a model that behaves correctly.
#![allow(unsafe_code, reason = "implements a `Hal` that simulates non-coherent DMA")]

use blkring::devices::Random;
use blkring::raw::Segment;
use blkring::{Buffer, BufferList, Domain, ErrorKind, Flags, Region, Request, RequestError};
use blkring_drivers::hal::{Direction, Hal};
use blkring_drivers::virtio::{Config, Features};
use blkring_tests::allocations;
use blkring_tests::conformance::pattern;
use blkring_tests::virtio_model::{Geometry, HeapHal, Model};

use crate::fixture::{Fixture, drain, kinds, new_device, ring_configs, run};

fn null_fixture(config: Config) -> Fixture {
    let fixture = Fixture::with(Geometry { is_null: true, ..Default::default() }, config);
    fixture.model.set_manual_processing();
    fixture
}

/// The model reads only queues that were notified, and raises only the interrupts that were
/// requested.
#[test]
fn no_notification_is_lost_or_redundant_across_index_wraparound() {
    for config in ring_configs() {
        let (fixture, mut random) = (null_fixture(config), Random::new(3));
        let mut queue = fixture.queue(32);
        let mut idle: Vec<_> = (0..32).map(|_| fixture.buffer(512)).collect();
        let (mut sent, mut expected_interrupts) = (0, 0);
        let interrupts_before = fixture.model.lock().observed.interrupts;
        while sent < 70_000 {
            let (wants_interrupts, kicks) = (random.one_in(2), fixture.model.kicks());
            queue.set_notifications(wants_interrupts);
            for _ in 0..2 {
                for buffer in idle.drain(..1 + random.below(16) as usize) {
                    queue.submit(Request::read(0, buffer)).unwrap();
                    sent += 1;
                }
                queue.poll();
            }
            // The device has not caught up with the first batch, so the second needs no kick.
            let expected = if config.features.contains(Features::EVENT_IDX) { 1 } else { 2 };
            assert_eq!(fixture.model.kicks() - kicks, expected, "after {sent} requests");
            assert_eq!(
                fixture.model.process_queues(),
                u64::from(wants_interrupts),
                "interrupts after {sent} requests"
            );
            expected_interrupts += u64::from(wants_interrupts);
            idle.extend(drain(&mut queue).into_iter().flat_map(|read| read.into_buffer()));
        }
        assert_eq!(
            fixture.model.lock().observed.interrupts - interrupts_before,
            expected_interrupts
        );
    }
}

#[test]
fn a_queue_with_notifications_on_gets_an_interrupt_for_each_batch() {
    for config in ring_configs() {
        let fixture = null_fixture(config);
        let mut queue = fixture.queue(4);
        queue.set_notifications(true);
        for _ in 0..600 {
            fixture.start_reads(&mut queue, 3);
            assert_eq!(fixture.model.process_queues(), 1);
            assert_eq!(kinds(&drain(&mut queue)), [Ok(0); 3]);
        }
    }
}

fn list(fixture: &Fixture, pieces: impl Iterator<Item = Vec<u8>>) -> BufferList {
    let mut storage = blkring::backend::allocate(None, 4096).unwrap();
    let mut list = BufferList::new(storage.take(4096).unwrap()).unwrap();
    for piece in pieces {
        let mut buffer = fixture.buffer(piece.len());
        buffer.copy_from_slice(&piece);
        list.push(buffer).unwrap();
    }
    list
}

/// Chains of varying lengths complete in reverse order. In the smaller rings, they have to wait for
/// free descriptors.
#[test]
fn mixed_chains_finish_out_of_order_at_every_size() {
    for (mut config, size) in
        ring_configs().flat_map(|config| [4, 8, 16, 64, 1024].map(|size| (config, size)))
    {
        config.queue_size = size;
        let (fixture, mut random) = (Fixture::new(config), Random::new(size.into()));
        fixture.model.lock().completes_in_reverse = true;
        let mut queue = fixture.queue(12);
        for round in 0..20 {
            let mut expected = Vec::new();
            for index in 0..queue.depth() as u64 {
                let data = pattern(round * 16 + index, 512 * (1 + random.below(20) as usize));
                let pieces = list(&fixture, data.chunks(512).map(Vec::from));
                let flags = if random.one_in(3) { Flags::FUA } else { Flags::empty() };
                queue.submit(Request::write_vectored(index << 14, pieces).flags(flags)).unwrap();
                expected.push(data);
            }
            assert!(drain(&mut queue).iter().all(|write| write.result == Ok(0)));
            for (index, data) in expected.iter().enumerate() {
                assert!(fixture.model.lock().disk.bytes[index << 14..][..data.len()] == *data);
            }
        }
        fixture.assert_works(&mut queue);
    }
}

#[test]
fn sectors_are_512_bytes_whatever_the_block_size() {
    let fixture = Fixture::with(Geometry { block: 4096, ..Default::default() }, Config::default());
    let mut queue = fixture.queue(1);
    assert_eq!((queue.limits().request_alignment, queue.limits().capacity), (4096, 8 << 20));
    fixture.assert_works(&mut queue);
    fixture.model.lock().disk.bytes.fill(1);
    assert_eq!(run(&mut queue, Request::write_zeroes(3 * 4096, 4096)).result, Ok(0));
    let zeroed: Vec<_> = fixture
        .model
        .lock()
        .disk
        .bytes
        .chunks(4096)
        .take(5)
        .map(|block| block[4095] == 0)
        .collect();
    assert_eq!(zeroed, [false, false, false, true, false]);
}

#[test]
fn each_request_has_its_type_and_flags() {
    let fixture = Fixture::new(Config::default());
    let mut queue = fixture.queue(1);
    for request in [
        Request::write(0, fixture.buffer(512)).flags(Flags::FUA),
        Request::discard(0, 512 << 10),
        Request::write_zeroes(0, 512),
        Request::write_zeroes(0, 512).flags(Flags::NO_UNMAP),
    ] {
        assert_eq!(run(&mut queue, request).result, Ok(0));
    }
    let serial_write_flush = [(8, 0), (1, 0), (4, 0)];
    assert_eq!(
        fixture.model.lock().disk.log,
        [&serial_write_flush[..], &[(11, 0), (11, 0), (13, 1), (13, 0)]].concat()
    );
}

#[test]
fn a_virtqueue_is_reused_without_a_reset() {
    for mut config in ring_configs() {
        (config.queues, config.queue_size) = (1, 8);
        let fixture = Fixture::new(config);
        for depth in 1..12 {
            fixture.assert_works(&mut fixture.queue(depth));
        }
        assert_eq!(fixture.model.lock().observed.resets, 1);
    }
}

#[test]
fn the_data_path_does_not_allocate() {
    for config in ring_configs() {
        let fixture = null_fixture(config);
        let mut queue = fixture.queue(4);
        let vectored = Request::read_vectored(0, list(&fixture, vec![vec![0; 512]; 9].into_iter()));
        let requests = [fixture.read(0), vectored];
        let start = || {
            requests.into_iter().for_each(|request| queue.submit(request).unwrap());
            queue.poll();
        };
        assert_eq!(allocations::during(start), 0);
        fixture.model.process_queues();
        assert_eq!(allocations::during(|| assert!(queue.poll())), 0);
    }
}

/// Simulates non-coherent DMA: the device accesses a second copy of each data buffer.
struct NonCoherentHal(HeapHal);

fn device_copy(memory: Segment<'_>) -> *mut u8 {
    memory.dma_address() as *mut u8
}

// SAFETY: the cache hooks copy each data buffer between the CPU's copy and the device's. Everything
// else forwards to `HeapHal`.
unsafe impl Hal for NonCoherentHal {
    const COHERENT: bool = false;

    fn domain(&self) -> Domain {
        self.0.domain()
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        self.0.alloc(len, alignment)
    }

    fn now(&self) -> std::time::Duration {
        self.0.now()
    }

    unsafe fn sync_for_device(&self, memory: Segment<'_>, _: Direction) {
        // SAFETY: the segment and the device's copy of it are both valid for `memory.len()` bytes.
        unsafe { std::ptr::copy(memory.as_ptr(), device_copy(memory), memory.len()) }
    }

    unsafe fn sync_for_cpu(&self, memory: Segment<'_>) {
        // SAFETY: the segment and the device's copy of it are both valid for `memory.len()` bytes.
        unsafe { std::ptr::copy(device_copy(memory), memory.as_ptr(), memory.len()) }
    }
}

#[test]
fn the_cache_hooks_cover_every_transfer() {
    let [cpu_memory, device_memory] = [(); 2].map(|()| vec![0u8; 1 << 20].leak());
    // SAFETY: both allocations are leaked and equally long, and the model accesses `device_memory`
    // at the DMA addresses of `cpu_memory`.
    let region = unsafe {
        Region::from_static_dma(cpu_memory, Domain::PHYSICAL, device_memory.as_mut_ptr() as u64)
    };
    let (mut region, model) = (region.unwrap(), Model::new(Geometry::default()));
    let device =
        new_device(model.clone(), NonCoherentHal(HeapHal::default()), Config::default()).unwrap();
    let mut slots = [blkring_core::Slot::new()];
    let mut queue = device.queue(&mut slots).unwrap();
    // The second length exceeds the maximum segment size.
    for len in [4096, 200 << 10] {
        let (data, mut buffer) = (pattern(len as u64, len), region.take(len).unwrap());
        buffer.copy_from_slice(&data);
        queue.execute(Request::write(0, buffer)).unwrap().result.unwrap();
        assert!(model.lock().disk.bytes[..len] == data);
        let read = queue.execute(Request::read(0, region.take(len).unwrap())).unwrap();
        assert!(read.bytes() == Some(&data));
    }

    // The first and last lines of this buffer belong to other buffers too.
    let mut shared = region.take(1024).unwrap().split_off(8);
    shared.set_len(512);
    let read = queue.execute(Request::read(0, shared)).unwrap();
    assert_eq!(read.result.unwrap_err().kind(), ErrorKind::Misaligned);

    // These hooks are safe to call, so they must not reach the cache maintenance.
    let mut held = region.take(64).unwrap();
    held.fill(7);
    NonCoherentHal(HeapHal::default()).after_dma(held.segment());
    assert_eq!(held[..], [7; 64]);
}
