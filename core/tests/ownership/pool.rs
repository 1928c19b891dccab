//! A pool lends each buffer to one user at a time, and its memory outlives all of them.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Weak;
use std::{iter, thread};

use blkring_core::raw::RegionHeader;
use blkring_core::{Buffer, BufferPool, Domain, ErrorKind, Region, Request};

use crate::{abandon, buffer, execute, ram_disk, watched, watched_region};

/// A pool of adjacent buffers of 512 bytes, and weak references to its storage and its memory.
fn pool(count: usize) -> (BufferPool, [Weak<()>; 2]) {
    let (storage, storage_watch) = watched(BufferPool::storage_bytes(count), Domain::HOST);
    let (mut region, watch) = watched_region(RegionHeader::new(Domain::HOST, 0));
    let buffers = (0..count).map(|_| region.take_aligned(512, 8).unwrap());
    (BufferPool::new(storage, buffers).unwrap(), [storage_watch, watch])
}

fn take_all(pool: &BufferPool) -> Vec<Buffer> {
    iter::from_fn(|| pool.take()).collect()
}

#[test]
fn each_buffer_is_lent_once_at_any_size_and_alignment_of_the_storage() {
    for (misalignment, count) in [0, 1, 63, 64, 65, 130].into_iter().enumerate() {
        let mut region = Region::from_static(vec![0; 1 << 15].leak()).unwrap();
        let storage_bytes = BufferPool::storage_bytes(count);
        let mut before = region.take_aligned(misalignment + storage_bytes, 8).unwrap();
        let storage = before.split_off(misalignment);
        let buffers = (0..count).map(|_| region.take_aligned(8, 1).unwrap());
        let pool = BufferPool::new(storage, buffers).unwrap();
        for _ in 0..2 {
            assert_eq!((pool.available(), pool.capacity()), (count, count));
            let mut all = take_all(&pool);
            all.iter_mut().for_each(|buffer| buffer.fill(0xFF));
            let addresses: HashSet<_> = all.iter().map(|buffer| buffer.as_ptr()).collect();
            assert_eq!((all.len(), addresses.len(), pool.available()), (count, count, 0));
        }
    }
}

#[test]
fn a_buffer_returns_whole_when_its_last_part_and_clone_are_gone() {
    let (pool, _) = pool(1);
    let mut head = pool.take().unwrap();
    head.fill(3);
    let tail = head.split_off(100).into_shared();
    let request = Request::write_shared(0, tail.clone());
    drop((head, tail));
    assert!(pool.take().is_none());
    drop(request);

    let shared = pool.take().unwrap().into_shared();
    assert_eq!(shared[..], [3; 512]);
    drop(execute(ram_disk(), Request::write_shared(0, shared.clone())));
    let unique = shared.try_into_buffer().unwrap();
    assert_eq!(pool.available(), 0);
    drop(unique);
    assert_eq!(pool.available(), 1);
}

#[test]
fn neighbours_in_a_pool_cannot_be_joined() {
    let (pool, _) = pool(2);
    let (mut first, second) = (pool.take().unwrap(), pool.take().unwrap());
    assert_eq!(first.as_ptr_range().end, second.as_ptr());
    assert!(first.unsplit(second).is_err());
}

#[test]
fn buffers_outlive_their_pool() {
    let (pool, watches) = pool(3);
    let mut buffers = take_all(&pool.clone());
    drop((pool, buffers.pop()));
    assert_eq!(watches.each_ref().map(Weak::strong_count), [1; 2]);
    thread::scope(|scope| {
        for mut buffer in buffers {
            scope.spawn(move || buffer.fill(1));
        }
    });
    assert_eq!(watches.each_ref().map(Weak::strong_count), [0; 2]);
}

#[test]
fn a_buffer_that_a_device_keeps_is_never_lent_again() {
    let (pool, watches) = pool(2);
    let kept = abandon(Request::read(0, pool.take().unwrap()));
    let rest = take_all(&pool);
    assert!(rest.len() == 1 && rest[0].as_ptr() != kept);
    drop((pool, rest));
    assert_eq!(watches.each_ref().map(Weak::strong_count), [1; 2]);
    // SAFETY: the memory has been leaked, as the assertion above shows.
    unsafe { kept.write_bytes(1, 512) };
}

#[test]
fn threads_never_hold_the_same_buffer() {
    let mut region = Region::from_static(vec![0; 1 << 17].leak()).unwrap();
    let storage = region.take(BufferPool::storage_bytes(130)).unwrap();
    let pool = BufferPool::new(storage, (0..130).map(|_| region.take(512).unwrap())).unwrap();
    // The three free buffers are in different words of the pool's bitmap.
    let _held: Vec<_> =
        take_all(&pool).into_iter().enumerate().filter(|it| it.0 % 64 != 0).collect();
    let work = |value: u8| {
        for mut buffer in (0..if cfg!(miri) { 20 } else { 20_000 }).filter_map(|_| pool.take()) {
            buffer.fill(value);
            assert_eq!(std::hint::black_box(&buffer)[..], [value; 512]);
        }
    };
    thread::scope(|scope| (0..4).for_each(|value| _ = scope.spawn(move || work(value))));
    assert_eq!(take_all(&pool).len(), 3);
}

#[test]
fn a_pool_that_cannot_be_made_frees_everything() {
    let needed = BufferPool::storage_bytes(2);
    for (storage_bytes, domain, kind) in [
        (0, Domain::HOST, ErrorKind::OutOfMemory),
        (needed - 1, Domain::HOST, ErrorKind::OutOfMemory),
        (needed, Domain::PHYSICAL, ErrorKind::InvalidInput),
    ] {
        let (storage, storage_watch) = watched(storage_bytes, domain);
        let [first, second] = [(); 2].map(|()| watched(512, Domain::HOST));
        assert_eq!(BufferPool::new(storage, [first.0, second.0]).unwrap_err().kind(), kind);
        assert_eq!([storage_watch, first.1, second.1].map(|it| it.strong_count()), [0; 3]);
    }
    let (first, watch) = watched(512, Domain::HOST);
    let buffers = iter::once(first).chain(iter::from_fn(|| panic!("a faulty iterator")));
    assert!(catch_unwind(AssertUnwindSafe(|| BufferPool::new(buffer(needed), buffers))).is_err());
    assert_eq!(watch.strong_count(), 0);
}

#[test]
fn storage_from_another_pool_returns_there_as_zeros() {
    let (outer, _) = pool(1);
    let inner = BufferPool::new(outer.take().unwrap(), [buffer(512)]).unwrap();
    let last = inner.take();
    drop(inner);
    assert!(outer.take().is_none());
    drop(last);
    assert_eq!(outer.take().unwrap()[..], [0; 512]);
}
