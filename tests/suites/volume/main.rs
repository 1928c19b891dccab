//! Thin volumes: power cuts, kills, conformance, management and bad input.

mod bad_input;
mod damage;
mod files;
mod fixture;
mod full;
mod guest;
mod kill;
mod management;
mod queues;
mod races;
mod simulation;
mod wedged;

use std::sync::Arc;

use blkring::volume::{self, Access, FormatOptions, Pool};
use blkring::{Device, ErrorKind};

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

fn open(pool: &dyn Pool, name: &str) -> Device {
    let (volume, snapshot) = name.split_once('@').unzip();
    pool.open(volume.unwrap_or(name), snapshot, Access::ReadWrite).unwrap()
}

fn new_volume(pool: &dyn Pool, name: &str, size_bytes: u64) -> Device {
    pool.create(name, size_bytes).unwrap();
    open(pool, name)
}

fn put(device: &Device, offset: u64, len: u64, byte: u8) {
    device.write_at(offset, &vec![byte; len as usize]).unwrap();
}

fn get(device: &Device, offset: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0xee; len as usize];
    device.read_at(offset, &mut bytes).unwrap();
    bytes
}

#[track_caller]
fn assert_holds(device: &Device, offset: u64, len: u64, byte: u8) {
    let wrong =
        get(device, offset, len).into_iter().zip(offset..).find(|(found, _)| *found != byte);
    assert_eq!(wrong, None, "a byte, and its offset, where {byte} should be");
}

#[track_caller]
fn assert_refused<T>(result: blkring::Result<T>, kind: ErrorKind, words: &str) {
    let Err(error) = result else { panic!("it was not refused with {words:?}") };
    let message = error.to_string();
    assert!(
        error.kind() == kind && message.contains(words) && !message.contains('\n'),
        "{error:?}"
    );
}

#[track_caller]
fn assert_sound(disk: &Device) {
    let report = volume::check_device(disk).unwrap();
    assert!(report.damage.is_empty() && report.warnings.is_empty(), "{report:?}");
}
