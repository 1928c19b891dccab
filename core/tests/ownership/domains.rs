//! Memory that is mapped in several domains reaches each device at that device's address, in every
//! form that a buffer can take, and reaches no other device.

use std::ptr::NonNull;
use std::sync::Weak;

use blkring_core::driver::{Driver, Jobs};
use blkring_core::raw::{RegionHeader, Segment};
use blkring_core::{Buffer, BufferList, BufferPool, Domain, ErrorKind, Limits, Request};

use crate::{DmaDriver, abandon, buffer, execute, list, watched, watched_region};

const DMA_OFFSETS: [u64; 2] = [0x1000_0000, 0x2000_0000];

/// A buffer of the domain `own` that is also mapped in both `domains`, at `DMA_OFFSETS`.
fn aliased(own: Domain, domains: [Domain; 2]) -> (Buffer, Weak<()>) {
    let aliases = (0..2).map(|at| RegionHeader::new(domains[at], DMA_OFFSETS[at]));
    let aliases = NonNull::from(&*aliases.collect::<Vec<_>>().leak());
    // SAFETY: the array is leaked, and no device follows the addresses.
    let header = unsafe { RegionHeader::new(own, 0).with_aliases(aliases) };
    let (mut region, watch) = watched_region(header);
    (region.take_aligned(2048, 8).unwrap(), watch)
}

/// Checks that every segment is at `dma_offset` from its CPU address.
struct AddressChecker {
    device: DmaDriver,
    dma_offset: u64,
}

// SAFETY: it touches no memory, and its zeros are a buffer of its own.
unsafe impl Driver for AddressChecker {
    fn limits(&self) -> Limits {
        self.device.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            let segment = job.contiguous().unwrap();
            let expected = segment.as_ptr().addr() as u64 + self.dma_offset;
            assert_eq!(job.plain_address().unwrap_or(segment.dma_address()), expected);
            job.finish(Ok(0));
        }
    }

    fn zeroes(&self) -> Segment<'_> {
        self.device.zeroes()
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

const FORMS: [fn(Buffer) -> Request; 6] = [
    |whole| Request::read(0, whole),
    |whole| Request::read_range(0, whole, 512..1024),
    |whole| Request::read_vectored(0, list([whole])),
    |whole| Request::write_shared(0, whole.into_shared()),
    |mut whole| Request::write_shared_range(0, whole.split_off(512).into_shared(), 512..1024),
    |whole| {
        let pool = BufferPool::new(buffer(BufferPool::storage_bytes(1)), [whole]).unwrap();
        Request::read(0, pool.take().unwrap())
    },
];

#[test]
fn each_device_gets_its_own_address_and_a_stranger_gets_none() {
    let [own, first, second, stranger] = [(); 4].map(|()| Domain::unique());
    let device = |domain| DmaDriver(watched(512, domain).0);
    for form in FORMS {
        for (domain, dma_offset) in [(own, 0), (first, DMA_OFFSETS[0]), (second, DMA_OFFSETS[1])] {
            let (memory, watch) = aliased(own, [first, second]);
            let checker = AddressChecker { device: device(domain), dma_offset };
            assert_eq!(execute(checker, form(memory)).result, Ok(0));
            assert_eq!(watch.strong_count(), 0);
        }
        let refused = execute(device(stranger), form(aliased(own, [first, second]).0));
        assert_eq!(refused.result, Err(ErrorKind::ForeignBuffer.into()));
    }
}

#[test]
fn what_one_device_keeps_is_never_freed() {
    for form in FORMS {
        let (memory, watch) = aliased(Domain::unique(), [Domain::unique(), Domain::unique()]);
        abandon(form(memory));
        assert_eq!(watch.strong_count(), 1);
    }
}

#[test]
fn pointers_are_not_stored_where_a_device_reaches_them_through_an_alias() {
    let storage = || aliased(Domain::HOST, [Domain::unique(), Domain::unique()]).0;
    assert_eq!(BufferList::new(storage()).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(BufferPool::new(storage(), []).unwrap_err().kind(), ErrorKind::InvalidInput);
}
