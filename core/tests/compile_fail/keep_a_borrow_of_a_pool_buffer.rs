use blkring_core::BufferPool;

fn misuse(pool: &BufferPool) -> u8 {
    let buffer = pool.take().unwrap();
    let bytes = &buffer[..];
    drop(buffer);
    bytes[0]
}

fn main() {}
