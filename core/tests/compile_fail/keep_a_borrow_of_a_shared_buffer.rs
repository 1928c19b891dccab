use blkring_core::{Request, SharedBuffer};

fn misuse(shared: SharedBuffer) -> u8 {
    let bytes = &shared[..];
    let _read = shared.try_into_buffer().map(|buffer| Request::read(0, buffer));
    bytes[0]
}

fn main() {}
