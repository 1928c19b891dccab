//! Runs every backend under a verified load with injected faults, and checks that memory and
//! descriptor use do not grow.
//!
//! Each backend runs for `SOAK_SECONDS` in its own process. The processes run in parallel.

mod external;
mod guest;
mod in_process;
mod load;
mod usage;

use std::process::Command;
use std::time::{Duration, Instant};

use blkring::Device;
use blkring_tests::programs::output_of;
use load::Load;
use usage::Usage;

const SECONDS_VARIABLE: &str = "SOAK_SECONDS";
/// Tells a child process which soak test to run.
const TARGET_VARIABLE: &str = "SOAK_TARGET";
/// Faults repeat with this period, so resource use is comparable only at the end of a cycle.
const CYCLE_ROUNDS: usize = 4;

#[test]
fn backends_that_need_only_rust() {
    run_in_parallel(in_process::SOAKS);
}

#[test]
#[ignore = "needs nbdkit, Ceph, QEMU and the guest's kernel; run tests/run"]
fn backends_that_need_other_programs() {
    run_in_parallel(if blkring_tests::guest::inside() { guest::SOAKS } else { external::SOAKS });
}

type Soaks = &'static [(&'static str, fn())];

/// Re-executes the calling test in one child process for each of `soaks`. In a child, runs the soak
/// test that `SOAK_TARGET` names.
fn run_in_parallel(soaks: Soaks) {
    if let Ok(name) = std::env::var(TARGET_VARIABLE) {
        return soaks.iter().find(|soak| soak.0 == name).unwrap().1();
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let run = |name| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", &test, "--include-ignored", "--nocapture"]);
        let output = output_of(command.env(TARGET_VARIABLE, name));
        let figures: Vec<_> = output.lines().filter(|line| line.contains(" rounds, ")).collect();
        assert!(!figures.is_empty(), "{name} did not run: {output}");
        figures.iter().for_each(|line| println!("{name}: {line}"));
    };
    std::thread::scope(|scope| soaks.iter().for_each(|soak| _ = scope.spawn(|| run(soak.0))));
}

fn seconds() -> u64 {
    std::env::var(SECONDS_VARIABLE).map_or(1, |text| text.parse().expect(SECONDS_VARIABLE))
}

/// A backend under test, and the faults that can be injected into it. It starts out zeroed.
trait Target {
    fn open(&mut self) -> Device;

    /// Injects a fault that the device survives. Called while requests are in flight.
    fn inject_fault(&mut self, _: &Device, _round: usize) {}

    /// Injects a fault that may lose unflushed writes, and after which the device must be reopened.
    fn crash(&mut self) {}
}

/// A device named by a URI. No faults are injected beyond those that the device already has.
impl Target for String {
    fn open(&mut self) -> Device {
        blkring::open(&*self).unwrap()
    }
}

/// Keeps one device open for the first half of the time, then reopens it for every round.
fn soak(mut target: impl Target) {
    let (mut load, device) = (Load::new(), target.open());
    run_phase("one device", &mut load, |load, round| {
        load.round(&device, || target.inject_fault(&device, round));
    });
    drop(device);
    run_phase("reopened", &mut load, |load, round| {
        let device = target.open();
        if round % CYCLE_ROUNDS == CYCLE_ROUNDS - 1 {
            load.round(&device, || target.crash());
            load.invalidate_unflushed();
        } else {
            load.round(&device, || target.inject_fault(&device, round));
        }
    });
}

/// Runs rounds for half of the time, and compares resource use in the second and last quarters.
fn run_phase(name: &str, load: &mut Load, mut round: impl FnMut(&mut Load, usize)) {
    let (start, duration) = (Instant::now(), Duration::from_secs(seconds()) / 2);
    let mut rounds = 0;
    // The first quarter is the warm-up.
    let [_, early, _, late] = [1, 2, 3, 4].map(|quarter| {
        let mut minimum = Usage::MAX;
        while minimum == Usage::MAX || start.elapsed() < duration * quarter / 4 {
            for _ in 0..CYCLE_ROUNDS {
                let round_start = Instant::now();
                round(load, rounds);
                rounds += 1;
                // Sleeping leaves CPU time for the other soak tests, and lets a server free
                // resources.
                let pause = (2 * round_start.elapsed()).min(duration / 16);
                std::thread::sleep(pause.max(Duration::from_millis(20)));
            }
            minimum = minimum.min(Usage::now());
        }
        minimum
    });
    let stats = load.take_stats();
    println!(
        "{name}: {:.0?}, {rounds} rounds, {stats}; {}",
        start.elapsed(),
        early.describe_change(&late)
    );
    stats.assert_enough_coverage();
    early.assert_no_growth(&late);
}
