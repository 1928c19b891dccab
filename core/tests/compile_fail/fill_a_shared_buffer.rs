use blkring_core::{BufferList, Request, SharedBuffer};

fn misuse(shared: SharedBuffer, list: &mut BufferList) {
    let _ = Request::read(0, shared.clone());
    let _ = Request::read_range(0, shared.clone(), 0..512);
    let _ = Request::zone_report(0, shared.clone());
    let _ = Request::extents(0, 512, shared.clone());
    let _ = list.push(shared);
}

fn main() {}
