//! A shared buffer is never written, and becomes unique only when no device has it.

use std::{mem, thread};

use blkring_core::driver::{Driver, Jobs};
use blkring_core::raw::RegionHeader;
use blkring_core::{Domain, Flags, Limits, Queue, Request, Slot, ZoneLimits};

use crate::{StalledDriver, abandon, buffer, execute, ram_disk, watched, watched_region};

/// Tries to get mutable access to every job's memory, and counts the jobs that took the fast path.
struct Scribbler {
    limits: Limits,
    fast_jobs: usize,
}

// SAFETY: it accesses memory only through the safe methods of a job.
unsafe impl Driver for Scribbler {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(mut job) = jobs.start() {
            assert_eq!((job.bytes_mut().count(), job.records::<1>().len()), (0, 0));
            self.fast_jobs += usize::from(job.plain_segment().is_some());
            job.finish(Ok(0));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

#[test]
fn writes_take_the_fast_path_and_no_driver_can_borrow_their_memory_mutably() {
    let mut limits = Limits::new(1 << 20, 512);
    let mut zones = ZoneLimits::new(1 << 16, 16, 512);
    zones.max_append = 1024;
    (limits.zones, limits.max_transfer, limits.flush_needed) = (Some(zones), 1024, true);
    let mut slots = [const { Slot::new() }; 4];
    let mut queue = Queue::new(Scribbler { limits, fast_jobs: 0 }, &mut slots).unwrap();
    let (small, large) = (buffer(1024).into_shared(), buffer(2048).into_shared());
    for (request, is_fast) in [
        (Request::write_shared(0, small.clone()), true),
        (Request::append_shared(0, small.clone()), true),
        (Request::write_shared_range(0, large.clone(), 512..1024), true),
        (Request::append_shared_range(0, large.clone(), 1024..2048), true),
        (Request::write_range(0, buffer(2048), 512..1024), true),
        (Request::append_range(0, buffer(2048), 512..1024), true),
        (Request::write_shared(0, large.clone()), false),
        (Request::write_shared(0, small.clone()).flags(Flags::FUA), false),
    ] {
        let (before, command) = (queue.driver().fast_jobs, request.command());
        assert_eq!(queue.execute(request).unwrap().result, Ok(0), "{command:?}");
        assert_eq!(queue.driver().fast_jobs - before, usize::from(is_fast), "{command:?}");
    }
    assert!(small.try_into_buffer().is_ok() && large.try_into_buffer().is_ok());
}

#[test]
fn threads_write_one_buffer_to_their_disks_while_it_is_read() {
    let (mut unique, watch) = watched(1024, Domain::HOST);
    unique.fill(7);
    let (shared, disks) = (unique.into_shared(), [ram_disk(), ram_disk()]);
    thread::scope(|scope| {
        for disk in &disks {
            let write = || Request::write_shared(512, shared.clone());
            scope.spawn(move || assert_eq!(execute(disk.clone(), write()).result, Ok(0)));
        }
        assert_eq!(shared[..], [7; 1024]);
    });
    for disk in disks {
        assert_eq!(execute(disk, Request::read(512, buffer(1024))).bytes(), Some(&shared[..]));
    }
    assert_eq!(watch.strong_count(), 1);
    drop(shared);
    assert_eq!(watch.strong_count(), 0);
}

#[test]
fn a_clone_in_a_request_a_queue_or_a_completion_keeps_the_buffer_shared() {
    let mut slots = [Slot::new()];
    let driver = StalledDriver { quiesces: true, ..StalledDriver::default() };
    let mut queue = Queue::new(driver, &mut slots).unwrap();
    let shared = buffer(512).into_shared();
    let request = Request::write_shared(0, shared.clone());
    let shared = shared.try_into_buffer().unwrap_err();
    queue.submit(request).unwrap();
    queue.poll();
    let shared = shared.try_into_buffer().unwrap_err();
    let mut aborted = None;
    queue.close_with(|completion| aborted = Some(completion));
    let shared = shared.try_into_buffer().unwrap_err();
    drop(aborted);
    assert!(shared.try_into_buffer().is_ok());
}

#[test]
fn no_request_or_completion_turns_a_clone_into_a_mutable_buffer() {
    let shared = buffer(1024).into_shared();
    for range in [None, Some(0..1024), Some(512..1024), Some(1023..1024), Some(1024..1024)] {
        let write = || match range.clone() {
            None => Request::write_shared(0, shared.clone()),
            Some(range) => Request::write_shared_range(0, shared.clone(), range),
        };
        assert!(write().into_buffer().is_none() && write().into_buffers().is_none());
        assert!(execute(ram_disk(), write()).into_buffer().is_none());
        assert!(execute(ram_disk(), write()).try_into_buffer().is_err());
        for whole in [write().into_shared(), execute(ram_disk(), write()).into_shared()] {
            assert_eq!(whole.unwrap().as_ptr_range(), shared.as_ptr_range());
        }
    }
    assert!(shared.try_into_buffer().is_ok());
    assert!(Request::write_range(0, buffer(1024), 0..512).into_shared().is_none());
}

#[test]
fn a_buffer_that_a_device_keeps_never_becomes_mutable_and_is_never_freed() {
    let (unique, watch) = watched(1024, Domain::HOST);
    let shared = unique.into_shared();
    abandon(Request::write_shared_range(0, shared.clone(), 512..1024));
    drop(shared.try_into_buffer().unwrap_err());
    assert_eq!(watch.strong_count(), 1);

    let shared = buffer(512).into_shared();
    mem::forget(shared.clone());
    assert!(shared.try_into_buffer().is_err());
}

#[test]
fn only_clones_count_where_a_count_can_be_allocated() {
    let (mut region, watch) = watched_region(RegionHeader::new(Domain::HOST, 0));
    let mut head = region.take_aligned(1024, 8).unwrap();
    let mut tail = head.split_off(512);
    tail.set_len(100);
    let shared = tail.into_shared();
    shared.clone().try_into_buffer().unwrap_err();
    head.fill(1);
    let tail = if cfg!(feature = "std") {
        shared.try_into_buffer().unwrap()
    } else {
        let shared = shared.try_into_buffer().unwrap_err();
        drop((head, region));
        return assert_eq!(shared.try_into_buffer().unwrap().capacity(), 512);
    };
    head.unsplit(tail).unwrap();
    assert_eq!((head.len(), head.capacity()), (612, 1024));

    let shared = head.into_shared();
    drop(region);
    assert_eq!((watch.strong_count(), shared[0]), (1, 1));
    drop(shared);
    assert_eq!(watch.strong_count(), 0);
}
