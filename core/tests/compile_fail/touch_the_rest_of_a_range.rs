use blkring_core::{Buffer, Request};

fn misuse(buffer: Buffer) -> u8 {
    let _read = Request::read_range(0, buffer, 0..512);
    buffer[512]
}

fn main() {}
