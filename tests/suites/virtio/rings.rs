//! Both ring formats on a well-behaved model.

use blkring::devices::Random;
use blkring::raw::Segment;
use blkring::{Buffer, BufferList, Domain, Flags, Region, Request, RequestError};
use blkring_drivers::hal::{Direction, Hal};
use blkring_drivers::virtio::{Config, Features};
use blkring_tests::allocations;
use blkring_tests::conformance::pattern;
use blkring_tests::virtio_model::{Geometry, HeapHal, Model};

use crate::rig::{Rig, drain, formats, kinds, new_device, run};

fn null_rig(config: Config) -> Rig {
    let rig = Rig::with(Geometry { is_null: true, ..Default::default() }, config);
    rig.model.work_on_request_only();
    rig
}

/// The model looks only at a queue that was notified, and interrupts only where it was asked to.
#[test]
fn no_notification_is_lost_or_wasted_across_the_wrap() {
    for config in formats() {
        let (rig, mut random) = (null_rig(config), Random::new(3));
        let mut queue = rig.queue(32);
        let mut idle: Vec<_> = (0..32).map(|_| rig.buffer(512)).collect();
        let (mut sent, mut sleeps) = (0, 0);
        let interrupts_before = rig.model.lock().seen.interrupts;
        while sent < 70_000 {
            let (is_asleep, kicks) = (random.one_in(2), rig.model.kicks());
            queue.set_notifications(is_asleep);
            for _ in 0..2 {
                for buffer in idle.drain(..1 + random.below(16) as usize) {
                    queue.submit(Request::read(0, buffer)).unwrap();
                    sent += 1;
                }
                queue.poll();
            }
            // The device has not caught up with the first batch, so the second needs no kick.
            let expected = if config.features.contains(Features::EVENT_IDX) { 1 } else { 2 };
            assert_eq!(rig.model.kicks() - kicks, expected, "after {sent} requests");
            assert_eq!(rig.model.work(), u64::from(is_asleep), "interrupts after {sent} requests");
            sleeps += u64::from(is_asleep);
            idle.extend(drain(&mut queue).into_iter().flat_map(|read| read.into_buffer()));
        }
        assert_eq!(rig.model.lock().seen.interrupts - interrupts_before, sleeps);
    }
}

#[test]
fn a_queue_that_sleeps_on_is_woken_for_each_batch() {
    for config in formats() {
        let rig = null_rig(config);
        let mut queue = rig.queue(4);
        queue.set_notifications(true);
        for _ in 0..600 {
            rig.start_reads(&mut queue, 3);
            assert_eq!(rig.model.work(), 1);
            assert_eq!(kinds(&drain(&mut queue)), [Ok(0); 3]);
        }
    }
}

fn list(rig: &Rig, pieces: impl Iterator<Item = Vec<u8>>) -> BufferList {
    let mut storage = blkring::backend::allocate(None, 4096).unwrap();
    let mut list = BufferList::new(storage.take(4096).unwrap()).unwrap();
    for piece in pieces {
        let mut buffer = rig.buffer(piece.len());
        buffer.copy_from_slice(&piece);
        list.push(buffer).unwrap();
    }
    list
}

/// Chains of every length come back in reverse, and wait for room in the smaller rings.
#[test]
fn mixed_chains_finish_out_of_order_at_every_size() {
    for (mut config, size) in
        formats().flat_map(|config| [4, 8, 16, 64, 1024].map(|size| (config, size)))
    {
        config.queue_size = size;
        let (rig, mut random) = (Rig::new(config), Random::new(size.into()));
        rig.model.lock().reverses = true;
        let mut queue = rig.queue(12);
        for round in 0..20 {
            let mut expected = Vec::new();
            for place in 0..queue.depth() as u64 {
                let data = pattern(round * 16 + place, 512 * (1 + random.below(20) as usize));
                let pieces = list(&rig, data.chunks(512).map(Vec::from));
                let flags = if random.one_in(3) { Flags::FUA } else { Flags::empty() };
                queue.submit(Request::write_vectored(place << 14, pieces).flags(flags)).unwrap();
                expected.push(data);
            }
            assert!(drain(&mut queue).iter().all(|write| write.result == Ok(0)));
            for (place, data) in expected.iter().enumerate() {
                assert!(rig.model.lock().disk.bytes[place << 14..][..data.len()] == *data);
            }
        }
        rig.assert_works(&mut queue);
    }
}

#[test]
fn sectors_are_512_bytes_whatever_the_block_size() {
    let rig = Rig::with(Geometry { block: 4096, ..Default::default() }, Config::default());
    let mut queue = rig.queue(1);
    assert_eq!((queue.limits().request_alignment, queue.limits().capacity), (4096, 8 << 20));
    rig.assert_works(&mut queue);
    rig.model.lock().disk.bytes.fill(1);
    assert_eq!(run(&mut queue, Request::write_zeroes(3 * 4096, 4096)).result, Ok(0));
    let zeroed: Vec<_> =
        rig.model.lock().disk.bytes.chunks(4096).take(5).map(|block| block[4095] == 0).collect();
    assert_eq!(zeroed, [false, false, false, true, false]);
}

#[test]
fn each_request_has_its_type_and_flags() {
    let rig = Rig::new(Config::default());
    let mut queue = rig.queue(1);
    for request in [
        Request::write(0, rig.buffer(512)).flags(Flags::FUA),
        Request::discard(0, 512 << 10),
        Request::write_zeroes(0, 512),
        Request::write_zeroes(0, 512).flags(Flags::NO_UNMAP),
    ] {
        assert_eq!(run(&mut queue, request).result, Ok(0));
    }
    let serial_write_flush = [(8, 0), (1, 0), (4, 0)];
    assert_eq!(
        rig.model.lock().disk.log,
        [&serial_write_flush[..], &[(11, 0), (11, 0), (13, 1), (13, 0)]].concat()
    );
}

#[test]
fn a_ring_passes_from_queue_to_queue() {
    for mut config in formats() {
        (config.queues, config.queue_size) = (1, 8);
        let rig = Rig::new(config);
        for depth in 1..12 {
            rig.assert_works(&mut rig.queue(depth));
        }
        assert_eq!(rig.model.lock().seen.resets, 1);
    }
}

#[test]
fn the_data_path_does_not_allocate() {
    for config in formats() {
        let rig = null_rig(config);
        let mut queue = rig.queue(4);
        let vectored = Request::read_vectored(0, list(&rig, vec![vec![0; 512]; 9].into_iter()));
        let requests = [rig.read(0), vectored];
        let start = || {
            requests.into_iter().for_each(|request| queue.submit(request).unwrap());
            queue.poll();
        };
        assert_eq!(allocations::during(start), 0);
        rig.model.work();
        assert_eq!(allocations::during(|| assert!(queue.poll())), 0);
    }
}

/// The device sees a second copy of each data buffer, as it would behind a cache.
struct Cached(HeapHal);

fn behind(memory: Segment<'_>) -> *mut u8 {
    memory.dma_address() as *mut u8
}

// SAFETY: the hooks bring the two copies together.
unsafe impl Hal for Cached {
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

    fn before_dma(&self, memory: Segment<'_>, _: Direction) {
        // SAFETY: both copies are as long as the segment.
        unsafe { std::ptr::copy(memory.as_ptr(), behind(memory), memory.len()) }
    }

    fn after_dma(&self, memory: Segment<'_>) {
        // SAFETY: as above.
        unsafe { std::ptr::copy(behind(memory), memory.as_ptr(), memory.len()) }
    }
}

#[test]
fn the_cache_hooks_cover_every_transfer() {
    let [front, back] = [(); 2].map(|()| vec![0u8; 1 << 20].leak());
    // SAFETY: the model sees `back` in place of `front`, for ever.
    let region =
        unsafe { Region::from_static_dma(front, Domain::PHYSICAL, back.as_mut_ptr() as u64) };
    let (mut region, model) = (region.unwrap(), Model::new(Geometry::default()));
    let device = new_device(model.clone(), Cached(HeapHal::default()), Config::default()).unwrap();
    let mut slots = [blkring_core::Slot::new()];
    let mut queue = device.queue(&mut slots).unwrap();
    // The second is longer than a segment may be.
    for len in [4096, 200 << 10] {
        let (data, mut buffer) = (pattern(len as u64, len), region.take(len).unwrap());
        buffer.copy_from_slice(&data);
        queue.execute(Request::write(0, buffer)).unwrap().result.unwrap();
        assert!(model.lock().disk.bytes[..len] == data);
        let read = queue.execute(Request::read(0, region.take(len).unwrap())).unwrap();
        assert!(read.bytes() == Some(&data));
    }
}
