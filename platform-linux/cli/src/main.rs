//! The `blkring` command.
fn main() {}
