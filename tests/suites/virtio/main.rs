//! virtio-blk: on the model in this process, over vhost-user, and in the guest.

mod daemon;
mod guest;
mod hostile;
mod load;
mod model_backend;
mod recovery;
mod registers;
mod rig;
mod rings;
mod setup;
mod zoned;

#[global_allocator]
static ALLOCATOR: blkring_tests::allocations::Counting = blkring_tests::allocations::Counting;
