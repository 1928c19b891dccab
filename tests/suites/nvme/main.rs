//! The NVMe driver against the controller model: directly, as a Linux device, and over vfio-user.

mod admin_queue;
mod bad_servers;
mod commands;
mod device;
mod events;
mod fixture;
mod hot_path;
mod management;
mod metadata;
mod polled;
mod quirks;
mod recovery;
mod retries;
mod startup;
mod typed;
mod vfio_user;
mod zones;

#[global_allocator]
static ALLOCATOR: blkring_tests::allocations::Counting = blkring_tests::allocations::Counting;
