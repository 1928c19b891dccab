//! The core and the parts of the Linux crate that all backends share.

mod allocation;
mod buffers;
mod closing;
mod devices;
mod futures;
mod scripted;
mod slow_path;
mod tags;
mod uris;
mod waiting;

#[global_allocator]
static ALLOCATOR: blkring_tests::allocations::Counting = blkring_tests::allocations::Counting;
