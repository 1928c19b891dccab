use blkring_core::{Buffer, Domain};

fn misuse(buffer: Buffer, other_device: Domain) -> u64 {
    let alias = buffer.segment().for_domain(other_device);
    drop(buffer);
    alias.dma_address()
}

fn main() {}
