//! DMA memory for PCI functions that have no IOMMU, and so use physical addresses.
//!
//! A region has one DMA address, so that the drivers need not look each page up. It must therefore be
//! physically contiguous: one huge page, or several that are adjacent and mapped in order.

#![allow(unsafe_code, reason = "implements the unsafe Mapper trait")]

use std::collections::BTreeMap;
use std::io::PipeReader;
use std::sync::{LazyLock, Mutex};

use super::{Mapped, Mapper, MemoryRules, Pages, Span};
use crate::sys::mmap::HUGE_PAGE_BYTES;
use crate::sys::sync::lock;
use crate::sys::vfio::{HugePages, System};
use crate::{Domain, Error, ErrorKind, Result};

/// Another process can take a page between the search for adjacent pages and their allocation.
const MAX_SEARCHES: usize = 4;

/// All devices without an IOMMU see memory at the same addresses, and accept each other's buffers.
static PHYSICAL_DOMAIN: LazyLock<Domain> = LazyLock::new(Domain::unique);

/// Pins memory and looks up its physical address.
pub(super) struct PhysicalMapper {
    numa_node: Option<u32>,
    /// What pins each mapping, with its physical address and length. Memory may be mapped twice.
    pins: Mutex<Vec<((u64, usize), PipeReader)>>,
}

impl PhysicalMapper {
    pub(super) fn new(numa_node: Option<u32>) -> Self {
        Self { numa_node, pins: Mutex::default() }
    }

    pub(super) fn domain() -> Domain {
        *PHYSICAL_DOMAIN
    }
}

// SAFETY: the domain's devices use physical addresses. A span is contiguous, and is pinned and exempt
// from copy-on-write until it is unmapped, so its address stays valid.
unsafe impl Mapper for PhysicalMapper {
    fn rules(&self) -> MemoryRules {
        MemoryRules {
            alignment: HUGE_PAGE_BYTES,
            pins: true,
            numa_node: self.numa_node,
            is_physical: true,
            ..Default::default()
        }
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        let refuse = |cause| Error::new(ErrorKind::InvalidInput, cause);
        let pages = huge_pages_of(span);
        if !pages.is_hugetlb()? {
            return Err(refuse(
                "without an IOMMU, memory must be huge pages from MAP_HUGETLB or hugetlbfs",
            ));
        }
        pages.populate()?;
        let pin = pages.pin()?;
        let dma_address = pages.physical_address()?.ok_or_else(|| {
            refuse("without an IOMMU, a mapping must be physically contiguous")
                .hint("map each huge page separately")
        })?;
        lock(&self.pins).push(((dma_address, span.len), pin));
        Ok(Mapped { domain: Self::domain(), dma_address, key: 0 })
    }

    unsafe fn unmap(&self, span: Span<'_>, mapped: Mapped) -> Result<()> {
        let mut pins = lock(&self.pins);
        let index = pins.iter().position(|(range, _)| *range == (mapped.dma_address, span.len));
        let unknown = || Error::new(ErrorKind::InvalidInput, "the memory is not mapped");
        pins.swap_remove(index.ok_or_else(unknown)?);
        Ok(())
    }
}

fn huge_pages_of(span: Span<'_>) -> HugePages {
    HugePages { start: span.start, len: span.len }
}

/// Allocates at least `len` bytes of physically contiguous huge pages.
pub(super) fn allocate(len: usize, rules: &MemoryRules) -> Result<Pages> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _guard = lock(&ONE_AT_A_TIME);
    let count = len.div_ceil(HUGE_PAGE_BYTES);
    for search in 0..=MAX_SEARCHES {
        // The first attempt needs no search, and always succeeds for a single page.
        let _others = if search == 0 { Vec::new() } else { queue_adjacent_pages(count, rules)? };
        let pages = Pages::map(len, rules, true).map_err(|error| {
            System::new().huge_page_shortfall(count).unwrap_or_else(|| {
                error.context(format_args!("cannot allocate {count} huge pages"))
            })
        })?;
        if physical_address(&pages)?.is_some() {
            return Ok(pages);
        }
    }
    Err(too_fragmented(count))
}

/// Puts `count` adjacent pages at the head of the kernel's list of free huge pages, in ascending
/// order, so that the next mapping gets them. That list is last in, first out. Returns the other
/// pages that the search took, which must stay allocated until then.
fn queue_adjacent_pages(count: usize, rules: &MemoryRules) -> Result<Vec<Pages>> {
    let rules = MemoryRules { needs_fd: false, ..*rules };
    let mut taken = BTreeMap::new();
    while let Ok(page) = Pages::map(HUGE_PAGE_BYTES, &rules, true) {
        let Some(address) = physical_address(&page)? else { break };
        let number = address / HUGE_PAGE_BYTES as u64;
        taken.insert(number, page);
        let below = (0..number).rev().take_while(|number| taken.contains_key(number)).count();
        let run = number - below as u64..number - below as u64 + count as u64;
        if run.clone().all(|number| taken.contains_key(&number)) {
            run.rev().for_each(|number| drop(taken.remove(&number)));
            return Ok(taken.into_values().collect());
        }
    }
    Err(too_fragmented(count))
}

fn physical_address(pages: &Pages) -> Result<Option<u64>> {
    let pages = huge_pages_of(pages.span());
    pages.populate()?;
    pages.physical_address()
}

fn too_fragmented(count: usize) -> Error {
    let cause = format!(
        "without an IOMMU a region must be physically contiguous, and no {count} free huge pages \
         are adjacent; use smaller regions, or reserve more huge pages at boot"
    );
    Error::new(ErrorKind::OutOfMemory, cause)
}
