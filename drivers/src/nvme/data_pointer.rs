//! Describes memory to the controller, by PRPs (Base 4.1.1) or by an SGL (Base 4.1.2).
//!
//! A list always fits in one page, so none is ever chained: the queue's limits make the layers
//! above split whatever would need a longer one.

use zerocopy::IntoBytes;

use super::dma::Dma;
use super::spec::{Command, DataPointer};

/// A DMA address and a length in bytes.
pub(super) type Piece = (u64, usize);

/// The PRPs of memory that touches one page or two, and so needs no list.
#[inline(always)]
pub(super) fn short_prps(address: u64, len: u64, page_mask: u64) -> Option<DataPointer> {
    // Whatever fits a page of 4 KiB fits a larger one, and a constant is cheaper to test.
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

/// The PRPs of `pieces`, which meet only at page boundaries. `list` has room for all but the first.
pub(super) fn prps(pieces: impl Iterator<Item = Piece>, page_mask: u64, list: Dma) -> DataPointer {
    let mut first_two = [0; 2];
    let mut pages = 0;
    for (mut address, len) in pieces {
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

/// Gives `command` an SGL of `pieces`, for which `list` has room.
pub(super) fn set_sgl(command: &mut Command, pieces: impl Iterator<Item = Piece>, list: Dma) {
    let mut list_bytes = 0;
    for (address, len) in pieces {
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
