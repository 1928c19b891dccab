//! Every backend under a verified load with faults, to show that memory and descriptors stay flat.
//!
//! Each runs for `SOAK_SECONDS` in a process of its own, and all at the same time.

mod guest;
mod load;
mod outside;
mod own;
mod usage;

use std::process::Command;
use std::time::{Duration, Instant};

use blkring::Device;
use blkring_tests::programs::output_of;
use load::Load;
use usage::Usage;

const SECONDS_VARIABLE: &str = "SOAK_SECONDS";
/// Names the one soak that a process is to run.
const ROLE_VARIABLE: &str = "SOAK_ROLE";
/// The faults come in cycles, so only what is held at the end of each can be compared.
const CYCLE_ROUNDS: usize = 4;

#[test]
fn backends_that_need_only_rust() {
    side_by_side(own::SOAKS);
}

#[test]
#[ignore = "needs nbdkit, Ceph, QEMU and the guest's kernel; run tests/run"]
fn backends_that_need_other_programs() {
    side_by_side(if blkring_tests::guest::inside() { guest::SOAKS } else { outside::SOAKS });
}

type Soaks = &'static [(&'static str, fn())];

/// Runs the calling test again for each of `soaks`, which then runs only that one.
fn side_by_side(soaks: Soaks) {
    if let Ok(role) = std::env::var(ROLE_VARIABLE) {
        return soaks.iter().find(|soak| soak.0 == role).unwrap().1();
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let run = |role| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", &test, "--include-ignored", "--nocapture"]);
        let output = output_of(command.env(ROLE_VARIABLE, role));
        let figures: Vec<_> = output.lines().filter(|line| line.contains(" rounds, ")).collect();
        assert!(!figures.is_empty(), "{role} did not run: {output}");
        figures.iter().for_each(|line| println!("{role}: {line}"));
    };
    std::thread::scope(|scope| soaks.iter().for_each(|soak| _ = scope.spawn(|| run(soak.0))));
}

fn seconds() -> u64 {
    std::env::var(SECONDS_VARIABLE).map_or(1, |text| text.parse().expect(SECONDS_VARIABLE))
}

/// A backend, and the faults that it can be given. Its contents are zeros at first.
trait Subject {
    fn open(&mut self) -> Device;

    /// Causes a fault that the device survives. Requests are in flight.
    fn disturb(&mut self, _: &Device, _round: usize) {}

    /// Causes one after which it has to be opened again, and which may lose unflushed writes.
    fn crash(&mut self) {}
}

/// Its only faults are those that the URI's device has of itself.
impl Subject for String {
    fn open(&mut self) -> Device {
        blkring::open(&*self).unwrap()
    }
}

/// Uses one device for half of the time, and a new one in each round for the other half.
fn soak(mut subject: impl Subject) {
    let (mut load, device) = (Load::new(), subject.open());
    phase("one device", &mut load, |load, round| {
        load.round(&device, || subject.disturb(&device, round));
    });
    drop(device);
    phase("reopened", &mut load, |load, round| {
        let device = subject.open();
        if round % CYCLE_ROUNDS == CYCLE_ROUNDS - 1 {
            load.round(&device, || subject.crash());
            load.forget_unflushed();
        } else {
            load.round(&device, || subject.disturb(&device, round));
        }
    });
}

fn phase(name: &str, load: &mut Load, mut round: impl FnMut(&mut Load, usize)) {
    let (start, length) = (Instant::now(), Duration::from_secs(seconds()) / 2);
    let mut rounds = 0;
    // The first quarter warms up.
    let [_, early, _, late] = [1, 2, 3, 4].map(|quarter| {
        let mut least = Usage::MAX;
        while least == Usage::MAX || start.elapsed() < length * quarter / 4 {
            for _ in 0..CYCLE_ROUNDS {
                let began = Instant::now();
                round(load, rounds);
                rounds += 1;
                // Leaves the processors to the other soaks, and lets a server clear up.
                let rest = (2 * began.elapsed()).min(length / 16);
                std::thread::sleep(rest.max(Duration::from_millis(20)));
            }
            least = least.min(Usage::now());
        }
        least
    });
    let tally = load.take_tally();
    println!("{name}: {:.0?}, {rounds} rounds, {tally}; {}", start.elapsed(), early.beside(&late));
    tally.assert_worthwhile();
    early.assert_flat_until(&late);
}
