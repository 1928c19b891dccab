//! The core and the parts of the Linux crate that all backends share.

mod allocation;
mod buffers;
mod cancellation;
mod closing;
mod counters;
mod devices;
mod futures;
mod pieces;
mod scripted;
mod simulation;
mod slow_path;
mod tags;
mod uris;
mod waiting;

#[global_allocator]
static ALLOCATOR: blkring_tests::allocations::Counting = blkring_tests::allocations::Counting;
