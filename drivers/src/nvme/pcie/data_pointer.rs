//! Describes memory to the controller, by PRPs (Base 4.1.1) or by an SGL (Base 4.1.2).
//!
//! A list always fits in one page, so lists are never chained: the queue's limits make the generic
//! queue split any request that would need a longer one.

use zerocopy::IntoBytes;

use super::dma::DmaSlice;
use crate::nvme::spec::{Command, DataPointer};

/// A DMA address and a length in bytes.
pub(super) type DmaRange = (u64, usize);

/// The PRP entries for memory that spans at most two pages, and so needs no PRP list.
#[inline(always)]
pub(super) fn inline_prps(address: u64, len: u64, page_mask: u64) -> Option<DataPointer> {
    // A range within a 4 KiB page is also within any larger page, and testing against a constant is
    // cheaper than loading the page size.
    if address % 4096 + len <= 4096 {
        return Some(DataPointer::prp(address, 0));
    }
    core::hint::cold_path();
    let second_page = (address | page_mask) + 1;
    match (address & page_mask) + len - 1 {
        last if last <= page_mask => Some(DataPointer::prp(address, 0)),
        last if last >> 1 <= page_mask => Some(DataPointer::prp(address, second_page)),
        _ => None,
    }
}

/// The PRP entries for `ranges`, which may be discontiguous only at page boundaries. `list` must be
/// large enough for an entry for each page but the first.
pub(super) fn prps(
    ranges: impl Iterator<Item = DmaRange>,
    page_mask: u64,
    list: DmaSlice,
) -> DataPointer {
    let mut first_two = [0; 2];
    let mut pages = 0;
    for (mut address, len) in ranges {
        let end = address + len as u64;
        while address < end {
            if let Some(entry) = first_two.get_mut(pages) {
                *entry = address;
            }
            if pages > 0 {
                list.write((pages - 1) * size_of::<u64>(), &address.to_le_bytes());
            }
            pages += 1;
            address = (address | page_mask) + 1;
        }
    }
    DataPointer::prp(first_two[0], if pages > 2 { list.address } else { first_two[1] })
}

/// Sets the data pointer of `command` to an SGL of `ranges`. `list` must be large enough for one
/// descriptor for each range.
pub(super) fn set_sgl(
    command: &mut Command,
    ranges: impl Iterator<Item = DmaRange>,
    list: DmaSlice,
) {
    let mut list_bytes = 0;
    for (address, len) in ranges {
        command.dptr = DataPointer::sgl(DataPointer::DATA_BLOCK, address, len as u32);
        list.write(list_bytes, command.dptr.as_bytes());
        list_bytes += size_of::<DataPointer>();
    }
    if list_bytes > size_of::<DataPointer>() {
        command.dptr = DataPointer::sgl(DataPointer::LAST_SEGMENT, list.address, list_bytes as u32);
    }
    if list_bytes > 0 {
        command.flags |= Command::SGL;
    }
}
