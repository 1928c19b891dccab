//! Thin volumes: power cuts, kills, conformance, management and bad input.

mod bad_input;
mod damage;
mod files;
mod fixture;
mod full;
mod guest;
mod kill;
mod large_blocks;
mod management;
mod queues;
mod races;
mod simulation;
mod stuck_device;

use std::sync::Arc;

use blkring::volume::{self, FormatOptions, Pool};
use blkring::{Device, ErrorKind};
use blkring_tests::management::{
    assert_holds, assert_refused, conforms, get, new_volume, open, put,
};

#[global_allocator]
static ALLOCATOR: blkring_tests::allocations::Counting = blkring_tests::allocations::Counting;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const CLUSTER: u64 = volume::DEFAULT_CLUSTER_BYTES;

fn options(size_bytes: Option<u64>, cluster_bytes: u64) -> FormatOptions {
    let mut options = FormatOptions::default();
    (options.size_bytes, options.cluster_bytes) = (size_bytes, cluster_bytes);
    options
}

fn ram(size_bytes: u64) -> Device {
    blkring::open(format!("mem:?size={size_bytes}")).unwrap()
}

fn new_pool(disk: &Device, cluster_bytes: u64) -> Arc<dyn Pool> {
    volume::format_device(disk, options(None, cluster_bytes)).unwrap();
    volume::open_device(disk.clone()).unwrap()
}

#[track_caller]
fn assert_consistent(disk: &Device) {
    let report = volume::check_device(disk).unwrap();
    assert!(report.damage.is_empty() && report.warnings.is_empty(), "{report:?}");
}
