use blkring_core::driver::Driver;
use blkring_core::{Buffer, Queue, Request};

fn misuse(queue: &mut Queue<impl Driver>, buffer: Buffer) {
    let _ = queue.submit(Request::read(0, buffer));
    println!("{}", buffer[0]);
}

fn main() {}
