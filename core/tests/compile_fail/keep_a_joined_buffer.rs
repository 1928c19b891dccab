use blkring_core::{Buffer, Request};

fn misuse(mut head: Buffer, tail: Buffer) -> Request {
    let _ = head.unsplit(tail);
    Request::read(0, tail)
}

fn main() {}
