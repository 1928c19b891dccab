//! Tries to break the rule that safe code cannot free or reuse memory that a device may access. The
//! tests use only the heap, so that Miri can run them:
//!
//! `MIRIFLAGS=-Zmiri-ignore-leaks cargo +nightly miri test -p blkring-core --test ownership`

#![allow(unsafe_code, reason = "plays the part of a device and of an allocator")]

mod domains;
mod pool;
mod ranges;
mod shared;

use std::alloc::{Layout, alloc_zeroed, dealloc};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};
use std::{mem, thread};

use blkring_core::devices::RamDisk;
use blkring_core::driver::{Driver, Jobs};
use blkring_core::raw::{RegionHeader, Segment};
use blkring_core::{
    Buffer, BufferList, Completion, Domain, ErrorKind, Flags, Limits, Queue, Region, Request, Slot,
};

const MEMORY: Layout = Layout::new::<[u64; 256]>();

#[repr(C)]
struct Owner {
    header: RegionHeader,
    memory: *mut u8,
    _liveness: Arc<()>,
}

/// A buffer with a region to itself, and a weak reference that shows when the region is freed.
fn watched(len: usize, domain: Domain) -> (Buffer, Weak<()>) {
    let (mut region, watch) = watched_region(RegionHeader::new(domain, 0));
    (region.take_aligned(len, 8).unwrap(), watch)
}

/// A region of 2 KiB, and a weak reference that shows when it is freed.
fn watched_region(header: RegionHeader) -> (Region, Weak<()>) {
    unsafe fn release(header: NonNull<RegionHeader>) {
        // SAFETY: both were allocated below, and the region's last buffer is gone.
        unsafe { dealloc(Box::from_raw(header.cast::<Owner>().as_ptr()).memory, MEMORY) }
    }
    let (liveness, header) = (Arc::new(()), header.on_release(release));
    let watch = Arc::downgrade(&liveness);
    // SAFETY: the memory is new and zeroed, and lives with the header until `release`.
    let region = unsafe {
        let memory = alloc_zeroed(MEMORY);
        let owner =
            NonNull::from(Box::leak(Box::new(Owner { header, memory, _liveness: liveness })));
        Region::from_raw(NonNull::new(memory).unwrap(), MEMORY.size(), owner.cast())
    };
    (region, watch)
}

fn buffer(len: usize) -> Buffer {
    watched(len, Domain::HOST).0
}

fn list(buffers: impl IntoIterator<Item = Buffer>) -> BufferList {
    let mut list = BufferList::new(buffer(4 * BufferList::ENTRY_BYTES)).unwrap();
    buffers.into_iter().for_each(|buffer| list.push(buffer).unwrap());
    list
}

/// A disk of 2 KiB.
fn ram_disk() -> RamDisk<Arc<[AtomicUsize]>> {
    RamDisk::new(Arc::from_iter((0..2048 / size_of::<usize>()).map(|_| AtomicUsize::new(0))))
}

/// Runs one request on a queue of its own.
fn execute(driver: impl Driver, request: Request) -> Completion {
    Queue::new(driver, &mut [Slot::new()]).unwrap().execute(request).unwrap()
}

/// Submits `request` to a device that never answers and cannot be stopped, and returns the address
/// that the device keeps.
fn abandon(request: Request) -> *mut u8 {
    let (target, mut slots) = (Cell::default(), [Slot::new()]);
    let driver = StalledDriver { target: Some(&target), ..StalledDriver::default() };
    let mut queue = Queue::new(driver, &mut slots).unwrap();
    queue.submit(request).unwrap();
    queue.poll();
    queue.tick();
    let completion = queue.pop().unwrap();
    assert_eq!((completion.result, completion.bytes()), (Err(ErrorKind::TimedOut.into()), None));
    target.get()
}

/// Takes every job, keeps the address of its memory as a device would, and never answers.
#[derive(Default)]
struct StalledDriver<'a> {
    target: Option<&'a Cell<*mut u8>>,
    panics: bool,
    quiesces: bool,
}

// SAFETY: a test writes through `target` only while the job's memory is the device's.
unsafe impl Driver for StalledDriver<'_> {
    fn limits(&self) -> Limits {
        Limits::new(1 << 20, 512)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            let first = job.segments().next().unwrap().as_ptr();
            self.target.inspect(|target| target.set(first));
            assert!(!self.panics, "a faulty driver");
        }
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        jobs.abandon_in_flight(ErrorKind::TimedOut.into());
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        assert!(!self.panics || thread::panicking(), "a faulty driver");
        self.quiesces
    }
}

/// A device of its buffer's domain, which no request may reach.
struct DmaDriver(Buffer);

// SAFETY: it touches no memory, and its zeros are a buffer of its own.
unsafe impl Driver for DmaDriver {
    fn limits(&self) -> Limits {
        let mut limits = Limits::new(1 << 20, 512);
        limits.domain = self.0.segment().domain();
        limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        assert!(!jobs.has_staged(), "it has reached the device");
    }

    fn zeroes(&self) -> Segment<'_> {
        self.0.segment()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

#[test]
fn memory_that_a_device_keeps_is_never_freed() {
    type Ending = fn(Queue<'_, StalledDriver<'_>>);
    let endings: [(bool, Ending); 5] = [
        (false, |mut queue| _ = queue.poll()),
        (true, |mut queue| _ = queue.poll()),
        (false, |mut queue| {
            queue.poll();
            mem::forget(queue);
        }),
        (true, |mut queue| {
            assert!(catch_unwind(AssertUnwindSafe(|| queue.poll())).is_err());
            queue.close();
        }),
        (false, |mut queue| {
            queue.poll();
            queue.tick();
            assert!(queue.pop().is_some_and(|completion| completion.into_buffer().is_none()));
        }),
    ];
    for ((panics, end), is_vectored) in endings.into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let (target, mut slots) = (Cell::default(), [const { Slot::new() }; 2]);
        let driver = StalledDriver { target: Some(&target), panics, quiesces: false };
        let (mut queue, (memory, watch)) =
            (Queue::new(driver, &mut slots).unwrap(), watched(512, Domain::HOST));
        let request = match is_vectored {
            true => Request::read_vectored(0, list([memory])),
            false => Request::read(0, memory),
        };
        queue.submit(request).unwrap();
        assert_eq!(catch_unwind(AssertUnwindSafe(|| end(queue))).is_err(), panics);

        // A new queue in the same slots must not find the old one's buffer there.
        let mut queue = Queue::new(StalledDriver::default(), &mut slots).unwrap();
        assert!(queue.pop().is_none());
        (0..2).for_each(|_| queue.submit(Request::flush()).unwrap());
        drop(queue);
        assert_eq!(watch.strong_count(), 1);
        // SAFETY: the queue has leaked the memory, as the assertion above shows.
        unsafe { target.get().write_bytes(1, 512) };
    }
}

#[test]
fn a_queue_that_stops_frees_its_buffers_wherever_they_are() {
    let mut slots = [const { Slot::new() }; 3];
    let mut queue =
        Queue::new(StalledDriver { quiesces: true, ..StalledDriver::default() }, &mut slots)
            .unwrap();
    let [in_flight, staged, refused, spare] = [(); 4].map(|()| watched(512, Domain::HOST));
    queue.submit(Request::read_vectored(0, list([in_flight.0]))).unwrap();
    queue.poll();
    queue.submit(Request::write(0, staged.0)).unwrap();
    queue.submit(Request::read(1, refused.0)).unwrap();
    drop(queue.submit(Request::read(0, spare.0)).unwrap_err());
    assert!(queue.close());
    assert_eq!([in_flight.1, staged.1, refused.1, spare.1].map(|it| it.strong_count()), [0; 4]);
}

#[test]
fn another_devices_buffer_comes_back_unseen_even_from_inside_a_list() {
    let (own, mut slots) = (Domain::unique(), [Slot::new()]);
    let mut queue = Queue::new(DmaDriver(watched(512, own).0), &mut slots).unwrap();
    for other in [Domain::HOST, Domain::unique()] {
        let [alone, ours, theirs] = [other, own, other].map(|domain| watched(512, domain).0);
        let single = queue.execute(Request::read(0, alone)).unwrap();
        let vectored = queue.execute(Request::read_vectored(0, list([ours, theirs]))).unwrap();
        assert_eq!([single.result, vectored.result], [Err(ErrorKind::ForeignBuffer.into()); 2]);
        assert!(single.into_buffer().is_some());
        assert_eq!(vectored.into_buffers().unwrap().len(), 2);
    }
}

#[test]
fn the_halves_of_a_buffer_serve_two_threads_and_the_last_frees_it() {
    let disk = ram_disk();
    let (mut first, watch) = watched(2048, Domain::HOST);
    let second = first.split_off(1024);
    let work = |offset: u64, fill: u8, mut head: Buffer| {
        let mut slots = [Slot::new()];
        let mut queue = Queue::new(disk.clone(), &mut slots).unwrap();
        head.fill(fill);
        let tail = head.split_off(200);
        let write = Request::write_vectored(offset, list([head, tail])).flags(Flags::FUA);
        assert_eq!(queue.execute(write).unwrap().result, Ok(0));
        let read = queue.execute(Request::read(offset, buffer(1024))).unwrap();
        assert_eq!(read.bytes(), Some(&[fill; 1024][..]));
    };
    thread::scope(|scope| {
        scope.spawn(|| work(0, 1, first));
        scope.spawn(|| work(1024, 2, second));
    });
    assert_eq!(watch.strong_count(), 0);
}
