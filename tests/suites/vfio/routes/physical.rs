//! What can go wrong with physical addresses, when there is no IOMMU.

#![allow(unsafe_code, reason = "forks, migrates pages, and maps the program's own memory")]

use std::io::{Read, Write};
use std::ptr::{self, NonNull};

use blkring::vfio::{Check, Contents, System};
use blkring::{Allocator, Buffer, Device, ErrorKind, Op, Request};
use blkring_tests::conformance::{assert_holds, assert_same, buffer_with, pattern};
use blkring_tests::guest::{self, shell_output};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use super::numa::node_of;
use super::{Disk, as_nobody, assert_fails, reserve_huge_pages};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The size of the pool that the checks expect.
pub(crate) const HUGE_PAGES: usize = 48;

/// The first check of a guest, which finds the device unbound. `driver` is what `bind` must choose.
pub(crate) fn it_must_be_asked_for_twice(disk: Disk, driver: &str) {
    let system = System::new();
    assert_fails(system.bind(disk.pci(), Contents::Any), "--no-iommu");
    assert_fails(disk.try_open(), "run `sudo blkring bind --no-iommu");
    let bound = system.bind_without_iommu(disk.pci(), Contents::MustBeBlank).unwrap().device;
    assert!(bound.no_iommu && bound.driver.as_deref() == Some(driver), "{bound:?}");
    assert_eq!(disk.problems(), []);

    assert_fails(blkring::open(disk.plain_uri()), "add iommu=none");
    assert_fails(Disk { route: "container", ..disk }.try_open(), "add iommu=none");
    let device = disk.open();
    assert!(
        blkring::open(disk.plain_uri()).is_err(),
        "an open device is not shared without the key"
    );
    assert_fails(system.unbind(disk.pci()), "is open in process");
    drop(device);
    assert!(!system.unbind(disk.pci()).unwrap().device.no_iommu);
}

pub(crate) fn what_is_missing_is_explained(disk: Disk) {
    disk.bind();
    reserve_huge_pages(0);
    let (problems, opened) = (disk.problems(), disk.try_open());
    reserve_huge_pages(HUGE_PAGES);
    assert_eq!(problems, [Check::HugePages]);
    assert_eq!(assert_fails(opened, "nr_hugepages").kind(), ErrorKind::OutOfMemory);
    as_nobody(|| assert_eq!(disk.problems(), [Check::Permission, Check::Pagemap]));

    // A program that has dropped its privileges can go on allocating.
    let device = disk.open();
    as_nobody(|| assert_transfers(&device, device.buffer(HUGE_PAGE_BYTES).unwrap(), 5));
}

/// Writes from `buffer`, and reads back through other memory, and the reverse.
fn assert_transfers(device: &Device, mut buffer: Buffer, seed: u64) {
    let len = buffer.len();
    let data = pattern(seed, len);
    buffer.copy_from_slice(&data);
    let mut buffer = device.execute(Request::write(0, buffer)).unwrap().try_into_buffer().unwrap();
    assert_holds(device, 0, &data);
    buffer.fill(0);
    let read = device.execute(Request::read(0, buffer)).unwrap();
    assert_same(read.bytes().unwrap(), &data, "a read by physical address");
}

pub(crate) fn large_buffers_get_adjacent_huge_pages(disk: Disk) {
    let device = disk.open();
    device.flush().unwrap();
    let pages = std::iter::from_fn(|| device.buffer(HUGE_PAGE_BYTES).ok());
    let is_even = |page: &Buffer| (page.segment().dma_address() >> 21).is_multiple_of(2);
    let (even, odd): (Vec<_>, Vec<_>) = pages.partition(is_even);
    assert!(even.len() > 8 && odd.len() > 8);

    drop(even);
    let error =
        assert_fails(device.buffer(2 * HUGE_PAGE_BYTES), "no 2 free huge pages are adjacent");
    assert_eq!(error.kind(), ErrorKind::OutOfMemory);
    assert_eq!(device.buffers(64, 128 << 10).unwrap().len(), 64);

    // No two neighbours in the kernel's free list are adjacent now.
    drop(odd);
    let free_pages = || shell_output("grep HugePages_Free /proc/meminfo");
    let before = free_pages();
    drop(device.buffer(3 * HUGE_PAGE_BYTES).unwrap());
    assert_eq!(free_pages(), before, "the search kept pages");
    assert_transfers(&device, device.buffer(2 * HUGE_PAGE_BYTES + 4096).unwrap(), 6);
}

/// Anonymous memory that the test maps itself.
struct OwnMemory(NonNull<[u8]>);

impl OwnMemory {
    fn new(len: usize, flags: MapFlags) -> Self {
        let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | flags);
        // SAFETY: the kernel picks the address.
        let start = unsafe { mmap_anonymous(ptr::null_mut(), len, access, flags) }.unwrap();
        Self(NonNull::slice_from_raw_parts(NonNull::new(start.cast()).unwrap(), len))
    }

    /// The part that covers `count` huge pages, from the `first` that lies wholly inside.
    fn pages(&self, first: usize, count: usize) -> NonNull<[u8]> {
        let start = self.0.cast::<u8>();
        let offset = start.align_offset(HUGE_PAGE_BYTES) + first * HUGE_PAGE_BYTES;
        let start = start.map_addr(|address| address.saturating_add(offset));
        NonNull::slice_from_raw_parts(start, count * HUGE_PAGE_BYTES)
    }
}

impl Drop for OwnMemory {
    fn drop(&mut self) {
        // SAFETY: the checks drop their mappings first.
        unsafe { munmap(self.0.as_ptr().cast(), self.0.len()) }.unwrap();
    }
}

pub(crate) fn the_programs_memory_must_be_contiguous_huge_pages(disk: Disk) {
    let device = disk.open();
    device.write_at(0, &pattern(7, 4096)).unwrap();
    // SAFETY: each mapping is dropped before its memory.
    let map = |memory| unsafe { device.map(memory, None) };
    let ordinary = OwnMemory::new(2 * HUGE_PAGE_BYTES, MapFlags::empty());
    assert_fails(map(ordinary.pages(0, 1)), "MAP_HUGETLB");

    // Touching the middle page last puts the three out of order, whichever the kernel hands out.
    let huge = OwnMemory::new(3 * HUGE_PAGE_BYTES, MapFlags::HUGETLB);
    let singly =
        [0, 2, 1].map(|index| (huge.pages(index, 1).cast(), map(huge.pages(index, 1)).unwrap()));
    let segments = singly.each_ref().map(|(start, mapping)| mapping.segment(*start, 4096).unwrap());
    for segment in segments {
        // SAFETY: the memory stays mapped, and is read only after the request has completed.
        let found = unsafe {
            device.execute(Request::raw(Op::Read, 0, segment)).unwrap().result.unwrap();
            segment.as_slice()
        };
        assert_same(found, &pattern(7, 4096), "a read into the program's memory");
    }
    let [first, last, middle] = segments.map(|segment| segment.dma_address() >> 21);
    let is_contiguous = first + 1 == middle && middle + 1 == last;
    match map(huge.pages(0, 3)) {
        Ok(_) => assert!(is_contiguous),
        refused => _ = assert_fails(refused, "physically contiguous"),
    }
}

/// A child of `fork` that runs `work`, and then sleeps until it is dropped, which kills it.
pub(crate) struct Child(Pid);

impl Child {
    /// Returns once `work` has returned in the child, which keeps the result.
    pub(crate) fn fork<T>(work: impl FnOnce() -> T) -> Self {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        // SAFETY: the other threads of this process are asleep, and hold no lock.
        let Some(pid) = Pid::from_raw(unsafe { libc::fork() }) else {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            writer.write_all(&[outcome.is_ok().into()]).unwrap();
            loop {
                std::thread::park();
            }
        };
        let (child, mut has_succeeded) = (Self(pid), [0]);
        drop(writer);
        reader.read_exact(&mut has_succeeded).unwrap();
        assert_eq!(has_succeeded, [1], "the child panicked");
        child
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        kill_process(self.0, Signal::KILL).unwrap();
        waitpid(Some(self.0), WaitOptions::empty()).unwrap();
    }
}

/// With copy-on-write, the parent's next store would go to a page that the device does not know.
pub(crate) fn a_fork_does_not_move_memory(disk: Disk) {
    let device = disk.open();
    let buffer = buffer_with(&device, &[1; 8192]);
    let _child = Child::fork(|| ());
    assert_transfers(&device, buffer, 8);
}

/// A program that cannot see sysfs any more must not conclude that the kernel has stopped the device.
pub(crate) fn a_chroot_is_not_taken_for_an_unbind(disk: Disk) {
    let device = disk.open();
    // The child keeps the device's node open, so the kernel does not turn bus mastering off.
    let _child = Child::fork(|| ());
    let close_in_chroot = move || {
        // SAFETY: this only gives the thread a root directory of its own.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_FS) }, 0);
        std::os::unix::fs::chroot("/dev").unwrap();
        drop(device);
    };
    std::thread::spawn(close_in_chroot).join().unwrap();
    assert!(!disk.is_bus_master());
}

pub(crate) fn pages_cannot_be_migrated(disk: Disk) {
    /// Returns whether the kernel moved the page to the other node.
    fn migrate(page: *const u8) -> bool {
        const MOVE: usize = 2;
        let (target, mut status) = (1 - node_of(page), 0);
        // SAFETY: migration keeps the contents, and the three arrays have one element each.
        unsafe {
            libc::syscall(libc::SYS_move_pages, 0, 1usize, &page, &target, &raw mut status, MOVE)
        };
        node_of(page) == target
    }
    let unpinned = OwnMemory::new(HUGE_PAGE_BYTES, MapFlags::HUGETLB | MapFlags::POPULATE);
    assert!(migrate(unpinned.0.as_ptr().cast()));

    let device = disk.open();
    let buffer = device.region(HUGE_PAGE_BYTES).unwrap().take(8192).unwrap();
    assert!(!migrate(buffer.as_ptr()));
    assert_transfers(&device, buffer, 9);
}

pub(crate) fn a_killed_process_leaves_the_device_stopped(disk: Disk) {
    disk.bind();
    let child = Child::fork(|| {
        let device = disk.open();
        let mut queue = device.poll_queue(4).unwrap();
        disk.stall_reads(&device, &mut queue, 3);
        (device, queue)
    });
    assert_eq!(disk.try_open().unwrap_err().kind(), ErrorKind::Busy);
    assert_eq!(disk.problems(), [Check::InUse]);
    assert!(disk.is_bus_master(), "a refused open stopped the device");
    drop(child);
    assert!(!disk.is_bus_master());

    // These pages include the dead process's, which its stalled reads must never reach.
    let device = disk.open();
    let mut pages: Vec<_> = (0..4).map(|_| device.buffer(HUGE_PAGE_BYTES).unwrap()).collect();
    let filling = vec![0xAA; HUGE_PAGE_BYTES];
    pages.iter_mut().for_each(|page| page.copy_from_slice(&filling));
    guest::stall(disk.image, false);
    assert_transfers(&device, device.buffer(4096).unwrap(), 10);
    assert!(pages.iter().all(|page| **page == *filling));
}

pub(crate) fn one_buffer_serves_both_devices(disks: [Disk; 2]) {
    let devices = disks.map(Disk::open);
    let allocator = Allocator::for_devices(&[&devices[0], &devices[1]]);
    let data = pattern(11, HUGE_PAGE_BYTES + 4096);
    devices[0].write_at(0, &data).unwrap();
    let read = devices[0].execute(Request::read(0, allocator.buffer(data.len()).unwrap())).unwrap();
    devices[1].execute(Request::write(0, read.try_into_buffer().unwrap())).unwrap().result.unwrap();
    assert_holds(&devices[1], 0, &data);
}
