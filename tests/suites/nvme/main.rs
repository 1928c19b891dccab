//! The NVMe driver against the controller model: bare, as a Linux device, and over vfio-user.

mod bad_servers;
mod commands;
mod device;
mod hot_path;
mod recovery;
mod rig;
mod startup;
mod vfio_user;
mod zones;

#[global_allocator]
static ALLOCATOR: blkring_tests::allocations::Counting = blkring_tests::allocations::Counting;
