//! Tests of the virtio-blk driver: against the model in this process, over vhost-user, and in a
//! guest.

mod daemon;
mod faulty_device;
mod fixture;
mod guest;
mod iommu;
mod large_requests;
mod model_backend;
mod recovery;
mod refused_reset;
mod registers;
mod rings;
mod setup;
mod workloads;
mod zone_errors;
mod zoned;

#[global_allocator]
static ALLOCATOR: blkring_tests::allocations::Counting = blkring_tests::allocations::Counting;
