//! Devices that never answer, block or panic. Each fails one check and ends the run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use blkring::Device;
use blkring::conformance::{Outcome, run};
use blkring::devices::{Faults, FaultyDisk, FaultyQueue};
use blkring_tests::conformance::{destructive, eventually};

use crate::{CORRECT, Scripted, Start, filled, forward};

/// Runs the checks of transfers, the first of which must fail with one of `causes`.
#[track_caller]
fn assert_ends_the_run(device: &Device, timeout: Duration, causes: &[&str]) {
    let mut options = destructive();
    (options.timeout, options.filter) = (timeout, "transfers::".into());
    let report = run(device, &options);
    let (first, rest) = report.checks.split_first().unwrap();
    let Outcome::Failed(cause) = &first.outcome else { panic!("{report}") };
    assert!(causes.iter().any(|text| cause.contains(text)), "{report}");
    let not_run = Outcome::NotApplicable(format!("the run ended at {}", first.name));
    assert!(!rest.is_empty() && rest.iter().all(|check| check.outcome == not_run), "{report}");
}

#[test]
fn a_request_that_never_completes() {
    let disk = Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(4 << 20)], 1));
    let mut faults = Faults::default();
    faults.delay_polls = u32::MAX;
    disk.set_faults(faults);
    let device = Device::from_driver(move || FaultyQueue::new(disk.clone())).unwrap();
    // On a busy machine the runner may give up before the check's own wait ends.
    let causes = ["no completion came", "did not return"];
    assert_ends_the_run(&device, Duration::from_millis(100), &causes);
}

#[test]
fn a_driver_that_blocks_is_sent_nothing_more_when_it_resumes() {
    static IS_RELEASED: AtomicBool = AtomicBool::new(false);
    static REQUESTS: AtomicU32 = AtomicU32::new(0);
    let start: Start = |io| {
        REQUESTS.fetch_add(1, SeqCst);
        while !IS_RELEASED.load(SeqCst) {
            thread::sleep(Duration::from_millis(10));
        }
        forward(io)
    };
    // The disk's closure holds a reference, which shows when the check's thread has closed it.
    let disk = Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(4 << 20)], 1));
    let is_open = Arc::downgrade(&disk);
    let disk = Device::from_driver(move || FaultyQueue::new(disk.clone())).unwrap();
    let device = Scripted { start, ..CORRECT }.on(disk);
    assert_ends_the_run(&device, Duration::from_millis(100), &["did not return in 200ms"]);
    drop(device);
    IS_RELEASED.store(true, SeqCst);
    eventually(|| is_open.strong_count() == 0);
    assert!(REQUESTS.load(SeqCst) <= 1);
}

#[test]
fn a_driver_that_panics() {
    let device = Scripted { start: |_| panic!("a bug"), ..CORRECT }.on(filled(4 << 20));
    assert_ends_the_run(&device, destructive().timeout, &["panicked: a bug"]);
}
