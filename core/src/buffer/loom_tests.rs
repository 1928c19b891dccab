//! Loom checks that every hand-over of memory between threads is ordered, and that memory is
//! released exactly once. It cannot see a buffer's bytes, so one of its cells stands in for each.
//! `tests/loom` runs these tests.

#![allow(unsafe_code, reason = "makes regions, and shares loom's cells between threads")]

use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::boxed::Box;
use std::sync::Arc;
use std::vec::Vec;

use loom::cell::UnsafeCell;
use loom::{model, thread};

use super::{Buffer, BufferPool, Domain, Region, RegionHeader};
use crate::Request;

/// The stand-ins for the bytes of a region, at most four of which a test uses.
struct Memory {
    start: usize,
    cells: [UnsafeCell<()>; 4],
    releases: AtomicUsize,
}

// SAFETY: the cells hold no data, and loom reports any two accesses that are not ordered.
unsafe impl Sync for Memory {}

impl Memory {
    fn cell(&self, bytes: &[u8]) -> &UnsafeCell<()> {
        assert_eq!(self.releases.load(Relaxed), 0, "the region is used after its release");
        &self.cells[bytes.as_ptr().addr() - self.start]
    }

    fn read(&self, bytes: &[u8]) {
        self.cell(bytes).with(|_| ());
    }

    fn write(&self, bytes: &mut [u8]) {
        self.cell(bytes).with_mut(|_| ());
    }

    fn assert_released(&self) {
        assert_eq!(self.releases.load(Relaxed), 1);
    }
}

#[repr(C)]
struct Owner {
    header: RegionHeader,
    bytes: Vec<u8>,
    memory: Arc<Memory>,
}

/// A region whose release counts as a write of all its bytes.
fn region(len: usize) -> (Region, Arc<Memory>) {
    unsafe fn release(header: NonNull<RegionHeader>) {
        // SAFETY: the box was leaked below, and the region's last buffer is gone.
        let owner = unsafe { Box::from_raw(header.cast::<Owner>().as_ptr()) };
        owner.memory.cells.iter().for_each(|cell| cell.with_mut(|_| ()));
        owner.memory.releases.fetch_add(1, Relaxed);
    }
    let mut bytes = std::vec![0; len];
    let start = NonNull::new(bytes.as_mut_ptr()).unwrap();
    let cells = Default::default();
    let memory = Arc::new(Memory { start: start.addr().get(), cells, releases: 0.into() });
    let header = RegionHeader::new(Domain::HOST, 0).on_release(release);
    let owner = NonNull::from(Box::leak(Box::new(Owner { header, bytes, memory: memory.clone() })));
    // SAFETY: the bytes are initialised, and live with the header until `release`.
    (unsafe { Region::from_raw(start, len, owner.cast()) }, memory)
}

/// A pool of buffers of `len` bytes, their memory, and the pool's storage.
fn pool(count: usize, len: usize) -> (BufferPool, Arc<Memory>, Arc<Memory>) {
    let storage_bytes = BufferPool::storage_bytes(count);
    let (mut storage_region, storage) = region(storage_bytes);
    let (mut region, memory) = region(count * len);
    let buffers = (0..count).map(|_| region.take_aligned(len, 1).unwrap());
    let pool = BufferPool::new(storage_region.take_aligned(storage_bytes, 1).unwrap(), buffers);
    let pool = pool.unwrap();
    // This uses each of the pool's atomics once.
    drop(core::iter::from_fn(|| pool.take()).collect::<Vec<_>>());
    (pool, memory, storage)
}

/// Runs `work` on each input at once: the first on this thread, and the others on new ones.
fn race<T: 'static, const N: usize>(memory: &Arc<Memory>, inputs: [T; N], work: fn(&Memory, T)) {
    let mut inputs = inputs.into_iter();
    let first = inputs.next().unwrap();
    let spawn = |input| {
        let memory = memory.clone();
        thread::spawn(move || work(&memory, input))
    };
    let threads: Vec<_> = inputs.map(spawn).collect();
    work(memory, first);
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn a_region_is_released_once_after_every_part_has_been_used() {
    model(|| {
        let (mut region, memory) = region(4);
        let mut head = region.take_aligned(4, 1).unwrap();
        let tail = head.split_off(2);
        drop(region);
        race(&memory, [head, tail], |memory, mut part| {
            let mut second = part.split_off(1);
            memory.write(&mut second);
            part.unsplit(second).unwrap();
            memory.write(&mut part);
        });
        memory.assert_released();
    });
}

#[test]
fn the_last_clone_can_write_only_after_the_others_have_read() {
    for has_neighbour in [false, true] {
        model(move || {
            let (mut region, memory) = region(1);
            let buffer = region.take_aligned(1, 1).unwrap();
            // While the region exists, the clones need a count of their own.
            let neighbour = Some(region).filter(|_| has_neighbour);
            let shared = buffer.into_shared();
            drop(neighbour);
            race(&memory, [shared.clone(), shared.clone(), shared], |memory, shared| {
                memory.read(&shared);
                if let Ok(mut buffer) = shared.try_into_buffer() {
                    memory.write(&mut buffer);
                }
            });
            memory.assert_released();
        });
    }
}

#[test]
fn sharing_races_with_a_neighbour_and_with_a_dropped_request() {
    model(|| {
        let (mut region, memory) = region(2);
        let parts = [(); 2].map(|()| region.take_aligned(1, 1).unwrap());
        drop(region);
        race(&memory, parts, |memory, part| {
            let shared = part.into_shared();
            memory.read(&shared);
            drop(Request::write_shared_range(0, shared.clone(), 0..1));
            if let Ok(mut buffer) = shared.try_into_buffer() {
                memory.write(&mut buffer);
            }
        });
        memory.assert_released();
    });
}

#[test]
fn a_pool_hands_one_buffer_from_thread_to_thread() {
    model(|| {
        let (pool, memory, storage) = pool(1, 1);
        race(&memory, [pool.clone(), pool.clone()], |memory, pool| {
            for mut buffer in (0..2).filter_map(|_| pool.take()) {
                memory.write(&mut buffer);
            }
        });
        assert_eq!(pool.available(), 1);
        drop(pool);
        [memory, storage].iter().for_each(|memory| memory.assert_released());
    });
}

#[test]
fn a_pool_with_a_buffer_for_each_thread_is_never_empty() {
    model(|| {
        let (pool, memory, storage) = pool(2, 1);
        race(&memory, [pool.clone(), pool], |memory, pool| {
            memory.write(&mut pool.take().unwrap());
        });
        [memory, storage].iter().for_each(|memory| memory.assert_released());
    });
}

#[test]
fn a_split_and_shared_buffer_returns_once_while_its_pool_is_used_and_dropped() {
    enum Holder {
        Part(Buffer),
        Clone(super::SharedBuffer),
        Pool(BufferPool),
    }
    model(|| {
        let (pool, memory, storage) = pool(1, 2);
        let mut head = pool.take().unwrap();
        let tail = head.split_off(1).into_shared();
        let holders = [Holder::Pool(pool), Holder::Part(head), Holder::Clone(tail)];
        race(&memory, holders, |memory, holder| match holder {
            Holder::Part(mut part) => memory.write(&mut part),
            Holder::Clone(shared) => memory.read(&shared),
            Holder::Pool(pool) => {
                if let Some(mut whole) = pool.take() {
                    whole.chunks_mut(1).for_each(|byte| memory.write(byte));
                }
            }
        });
        [memory, storage].iter().for_each(|memory| memory.assert_released());
    });
}
