//! The management tests for every kind of pool, written against [`Pool`] alone.

mod lifecycle;
mod refusals;

use blkring::volume::{Access, Pool};
use blkring::{Device, ErrorKind};

use crate::conformance::{self, AREA_BYTES};

const MIB: u64 = 1 << 20;

type Check = (&'static str, fn(&dyn Pool));

macro_rules! checks {
    ($($check:path),* $(,)?) => { &[$((stringify!($check), $check)),*] };
}

const CHECKS: &[Check] = checks![
    lifecycle::listings,
    lifecycle::snapshots_and_clones_are_independent,
    lifecycle::open_queues_see_growth_and_rollback,
    lifecycle::rollback_of_a_clone_restores_its_origins_data,
    lifecycle::removal_deletes_snapshots_and_keeps_clones,
    refusals::names,
    refusals::taken_and_missing_names,
    refusals::sizes,
    refusals::writes_to_read_only_devices,
];

/// Names the check that is running, if it panics.
struct Running(&'static str);

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the check {} failed", self.0);
        }
    }
}

/// Runs every check on an empty pool, which it leaves empty, and panics at the first that fails.
pub fn run(pool: &dyn Pool) {
    for (name, check) in CHECKS {
        let _name_on_failure = Running(name);
        check(pool);
        pool.volumes().unwrap().iter().for_each(|volume| pool.remove(&volume.name).unwrap());
        let info = pool.info().unwrap();
        assert_eq!((info.volumes, info.snapshots), (0, 0));
    }
}

/// Runs the conformance suite on a new volume, on a clone and on a snapshot.
pub fn conforms(pool: &dyn Pool) {
    let device = new_volume(pool, "conforming", 1 << 40);
    conformance::run(&device);
    put(&device, 0, AREA_BYTES, 7);
    pool.create_snapshot("conforming", "s").unwrap();
    pool.create_clone("conforming", "s", "conforming clone").unwrap();
    conformance::random_comparison(&open(pool, "conforming clone"), 2, 300);
    let snapshot = open(pool, "conforming@s");
    conformance::read_only(&snapshot);
    assert_holds(&snapshot, 0, AREA_BYTES, 7);
}

/// Opens `VOLUME` or `VOLUME@SNAPSHOT`.
#[track_caller]
pub fn open(pool: &dyn Pool, name: &str) -> Device {
    let (volume, snapshot) = name.split_once('@').unzip();
    pool.open(volume.unwrap_or(name), snapshot, Access::ReadWrite).unwrap()
}

/// Creates a volume and opens it.
#[track_caller]
pub fn new_volume(pool: &dyn Pool, name: &str, size_bytes: u64) -> Device {
    pool.create(name, size_bytes).unwrap();
    open(pool, name)
}

/// Fills a range with `byte`.
#[track_caller]
pub fn put(device: &Device, offset: u64, len: u64, byte: u8) {
    device.write_at(offset, &vec![byte; len as usize]).unwrap();
}

/// Reads a range.
#[track_caller]
pub fn get(device: &Device, offset: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0xee; len as usize];
    device.read_at(offset, &mut bytes).unwrap();
    bytes
}

/// Panics unless the range is filled with `byte`.
#[track_caller]
pub fn assert_holds(device: &Device, offset: u64, len: u64, byte: u8) {
    let wrong =
        get(device, offset, len).into_iter().zip(offset..).find(|(found, _)| *found != byte);
    assert_eq!(wrong, None, "found (byte, offset) in a range that should hold {byte}");
}

/// Panics unless `result` is an error of `kind` whose message is one line and contains `expected`.
#[track_caller]
pub fn assert_refused<T>(result: blkring::Result<T>, kind: ErrorKind, expected: &str) {
    let Err(error) = result else { panic!("it succeeded, but should fail with {expected:?}") };
    let message = error.to_string();
    assert!(
        error.kind() == kind && message.contains(expected) && !message.contains('\n'),
        "{error:?}"
    );
}
