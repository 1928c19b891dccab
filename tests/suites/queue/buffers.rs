//! No safe program can touch or free memory that a device may still use.

#![allow(unsafe_code, reason = "implements the unsafe trait Mapper")]

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use blkring::backend::{Mapped, Mapper, Span, allocate};
use blkring::{Buffer, BufferList, Domain, ErrorKind, Flags, MemoryRules, Region, Request, Result};

use crate::scripted::{Harness, buffer};

/// Counts the regions that are mapped.
#[derive(Default)]
struct CountingMapper(AtomicUsize);

// SAFETY: no device uses the DMA addresses that it returns.
unsafe impl Mapper for CountingMapper {
    fn rules(&self) -> MemoryRules {
        MemoryRules::default()
    }

    unsafe fn map(&self, _: Span<'_>) -> Result<Mapped> {
        self.0.fetch_add(1, SeqCst);
        Ok(Mapped { domain: Domain::PHYSICAL, dma_address: 0x7000, key: 9 })
    }

    unsafe fn unmap(&self, _: Span<'_>, _: Mapped) -> Result<()> {
        self.0.fetch_sub(1, SeqCst);
        Ok(())
    }
}

fn counted(mapper: &Arc<CountingMapper>) -> Buffer {
    allocate(Some(mapper.clone()), 4096).unwrap().take(4096).unwrap()
}

#[test]
fn a_region_is_unmapped_with_its_last_buffer() {
    let mapper = Arc::default();
    let mut head = counted(&mapper);
    let tail = head.split_off(1024);
    assert_eq!(
        (head.capacity(), tail.len(), tail.segment().dma_address(), tail.segment().key()),
        (1024, 3072, 0x7400, 9)
    );
    let mut list = BufferList::new(buffer(BufferList::ENTRY_BYTES)).unwrap();
    list.push(tail).unwrap();
    drop(list.push(head).unwrap_err());
    assert_eq!(mapper.0.load(SeqCst), 1);
    drop(Request::read_vectored(0, list));
    assert_eq!(mapper.0.load(SeqCst), 0);
}

#[test]
fn a_dropped_queue_frees_buffers_only_if_the_device_is_quiesced() {
    for (quiesces, still_mapped) in [(true, 0), (false, 1)] {
        let (mapper, mut harness) = (Arc::default(), Harness::new(|_| ()));
        harness.with(|driver, _| driver.quiesces = quiesces);
        harness.0.submit(Request::read(0, counted(&mapper))).unwrap();
        harness.0.poll();
        harness.0.submit(Request::read(0, counted(&mapper))).unwrap();
        harness.0.submit(Request::read(1, counted(&mapper))).unwrap();
        assert_eq!(harness.0.close(), quiesces);
        assert_eq!(mapper.0.load(SeqCst), still_mapped);
    }
}

#[test]
fn a_forgotten_queue_keeps_its_buffers_mapped() {
    let (mapper, mut harness) = (Arc::default(), Harness::new(|_| ()));
    harness.0.submit(Request::read(0, counted(&mapper))).unwrap();
    harness.0.poll();
    std::mem::forget(harness);
    assert_eq!(mapper.0.load(SeqCst), 1);
}

#[test]
fn a_flush_for_fua_that_is_abandoned_completes_with_its_buffer() {
    let mapper = Arc::default();
    for (request, has_buffer) in
        [(Request::write(0, counted(&mapper)), true), (Request::write_zeroes(0, 4096), false)]
    {
        let mut harness = Harness::new(|_| ());
        harness.0.submit(request.flags(Flags::FUA)).unwrap();
        let write = harness.started()[0];
        harness.job(write, |job| job.finish(Ok(0)));
        harness.0.poll();
        harness.with(|_, jobs| jobs.abandon_in_flight(ErrorKind::TimedOut.into()));
        let completion = harness.0.pop().expect("the device has none of its memory");
        assert_eq!(completion.result, Err(ErrorKind::TimedOut.into()));
        assert_eq!(completion.into_buffer().is_some(), has_buffer);
    }
    assert_eq!(mapper.0.load(SeqCst), 0);
}

#[test]
fn only_a_success_turns_into_its_buffer_and_a_failure_keeps_its_kind() {
    let device = blkring::open("mem:?size=1M&read-only=on").unwrap();
    let outcome = |request| device.execute(request).unwrap().try_into_buffer();
    assert_eq!(outcome(Request::read(0, buffer(512))).unwrap().len(), 512);
    assert_eq!(outcome(Request::flush()).unwrap_err().kind(), ErrorKind::InvalidInput);
    let error = io::Error::from(outcome(Request::write(0, buffer(512))).unwrap_err());
    assert_eq!(error.kind(), io::ErrorKind::ReadOnlyFilesystem);
    assert_eq!(blkring::Error::from(error).kind(), ErrorKind::ReadOnly);
}

#[test]
fn a_list_does_not_live_where_a_device_can_write() {
    assert_eq!(
        BufferList::new(counted(&Arc::default())).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
}

/// The first of two domains, which remembers its mapping. The second refuses every mapping.
struct FirstOfTwo {
    second: [(Domain, Arc<dyn Mapper>); 1],
    memory: Mutex<Option<File>>,
    unmaps: bool,
}

struct Refusing;

// SAFETY: it maps nothing.
unsafe impl Mapper for Refusing {
    fn rules(&self) -> MemoryRules {
        MemoryRules::default()
    }

    unsafe fn map(&self, _: Span<'_>) -> Result<Mapped> {
        Err(ErrorKind::OutOfMemory.into())
    }

    unsafe fn unmap(&self, _: Span<'_>, _: Mapped) -> Result<()> {
        unreachable!("nothing was mapped")
    }
}

// SAFETY: no device uses the DMA addresses that it returns.
unsafe impl Mapper for FirstOfTwo {
    fn rules(&self) -> MemoryRules {
        let mut rules = MemoryRules::default();
        rules.needs_fd = true;
        rules
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        *self.memory.lock().unwrap() = Some(span.file.unwrap().0.try_clone_to_owned()?.into());
        Ok(Mapped { domain: Domain::PHYSICAL, dma_address: 0, key: 0 })
    }

    unsafe fn unmap(&self, _: Span<'_>, _: Mapped) -> Result<()> {
        if self.unmaps { Ok(()) } else { Err(ErrorKind::Io.into()) }
    }

    fn members(&self) -> &[(Domain, Arc<dyn Mapper>)] {
        &self.second
    }
}

#[test]
fn memory_that_a_second_device_refuses_is_freed_only_if_the_first_unmaps_it() {
    for unmaps in [true, false] {
        let second = [(Domain::unique(), Arc::new(Refusing) as Arc<dyn Mapper>)];
        let first = Arc::new(FirstOfTwo { second, memory: Mutex::default(), unmaps });
        assert_eq!(allocate(Some(first.clone()), 4096).unwrap_err().kind(), ErrorKind::OutOfMemory);
        let memory = first.memory.lock().unwrap().take().unwrap();
        let name = format!(" {} ", memory.metadata().unwrap().ino());
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        let is_kept = maps.lines().any(|line| line.contains(&name) && line.contains("/memfd:"));
        assert_eq!(is_kept, !unmaps);
    }
}

#[test]
fn a_static_region_hands_out_aligned_buffers_until_it_is_empty() {
    let mut region = Region::from_static(&mut vec![0; 10_000].leak()[1..]).unwrap();
    assert_eq!(region.take(3).unwrap().len(), 3);
    assert!(region.take(4096).unwrap().as_ptr().addr().is_multiple_of(4096));
    assert_eq!(region.take(8192).unwrap_err().kind(), ErrorKind::OutOfMemory);
    let rest = region.remaining();
    region.take_aligned(rest, 1).unwrap().fill(0xFF);
    assert_eq!(region.take(0).map(|_| region.remaining()).unwrap_or(0), 0);
    assert!(Region::from_static(vec![0; 8].leak()).is_err());
}
