use std::ptr::NonNull;

use blkring_core::raw::RegionHeader;

fn misuse(header: RegionHeader, aliases: NonNull<[RegionHeader]>) -> RegionHeader {
    header.with_aliases(aliases)
}

fn main() {}
