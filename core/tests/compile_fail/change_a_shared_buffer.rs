use blkring_core::SharedBuffer;

fn misuse(shared: &mut SharedBuffer) {
    shared.fill(0);
}

fn main() {}
