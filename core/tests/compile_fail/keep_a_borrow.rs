use blkring_core::driver::Driver;
use blkring_core::{Buffer, Queue, Request};

fn misuse(queue: &mut Queue<impl Driver>, mut buffer: Buffer) {
    let bytes = &mut buffer[..];
    let _ = queue.submit(Request::write(0, buffer));
    bytes[0] = 1;
}

fn main() {}
