//! A process that writes and takes snapshots in a pool file is killed repeatedly with SIGKILL.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use blkring::devices::Random;
use blkring::volume::{self, Pool};
use blkring::{Device, Request};
use blkring_tests::conformance::TEST_TIMEOUT;

use crate::files::pool_file;
use crate::*;

/// The environment variable that gives the child process the pool's path.
const CHILD_POOL_VARIABLE: &str = "VOLUME_KILL_POOL";
const KILLS: u64 = 20;
/// The number of locations that are written. Each has its own cluster and its own map leaf.
const LOCATIONS: u64 = 16;
const STRIDE_BYTES: u64 = 100 * MIB;

fn read_rounds(device: &Device) -> Vec<u64> {
    let round_at = |location| {
        let bytes = get(device, location * STRIDE_BYTES, CLUSTER);
        assert!(
            bytes[8..].iter().all(|&byte| byte == 0),
            "location {location} has unexpected data"
        );
        u64::from_le_bytes(bytes[..8].try_into().unwrap())
    };
    (0..LOCATIONS).map(round_at).collect()
}

/// Each round writes its number to every location, flushes, and may take a snapshot with that
/// number as its name.
fn work_until_killed(pool: &dyn Pool) {
    let device = open(pool, "v");
    let mut queue = device.queue(LOCATIONS as usize).unwrap();
    for round in read_rounds(&device).into_iter().max().unwrap() + 1.. {
        for location in 0..LOCATIONS {
            let mut buffer = device.buffer(4096).unwrap();
            buffer[..8].copy_from_slice(&round.to_le_bytes());
            queue.submit(Request::write(location * STRIDE_BYTES, buffer)).unwrap();
        }
        while queue.wait(TEST_TIMEOUT) {
            queue.pop().unwrap().result.unwrap();
        }
        device.flush().unwrap();
        println!("\nflushed {round}");
        if round % 3 != 0 {
            pool.create_snapshot("v", &round.to_string()).unwrap();
            println!("snapshot {round}");
        }
        if let [oldest, _, _, _, ..] = &pool.snapshots("v").unwrap()[..] {
            pool.remove_snapshot("v", &oldest.name).unwrap();
        }
    }
}

#[test]
fn flushed_data_survives_sigkill() {
    if let Some(path) = env::var_os(CHILD_POOL_VARIABLE) {
        return work_until_killed(&*volume::open(path).unwrap());
    }
    let ((_directory, path), mut random) = (pool_file(64 * MIB), Random::new(1));
    volume::open(&path).unwrap().create("v", LOCATIONS * STRIDE_BYTES).unwrap();
    for kill in 0..KILLS {
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args(["--exact", "kill::flushed_data_survives_sigkill", "--nocapture"])
            .env(CHILD_POOL_VARIABLE, &path);
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut output: Vec<_> =
            lines.find(|line| line.starts_with("flushed")).into_iter().collect();
        let second_owner =
            (kill == 0).then(|| volume::open(&path).err().map(|error| error.errno()));
        thread::sleep(Duration::from_micros(random.below(30_000)));
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), None, "the child exited before it was killed");
        assert!(second_owner.is_none_or(|errno| errno == Some(libc::EBUSY)));
        output.extend(lines);
        let last = |word| {
            output.iter().rev().find_map(|line| line.strip_prefix(word)?.parse::<u64>().ok())
        };

        assert_eq!(volume::check(&path).unwrap().damage, []);
        let pool = volume::open(&path).unwrap();
        let (flushed, found) = (last("flushed ").unwrap(), read_rounds(&open(&*pool, "v")));
        assert!(
            found.iter().all(|round| (flushed..=flushed + 1).contains(round)),
            "{flushed}: {found:?}"
        );
        let rounds: Vec<u64> =
            pool.snapshots("v").unwrap().iter().map(|info| info.name.parse().unwrap()).collect();
        assert!(last("snapshot ").is_none_or(|round| rounds.contains(&round)));
        for round in &rounds {
            assert_eq!(
                read_rounds(&open(&*pool, &format!("v@{round}"))),
                [*round; LOCATIONS as usize]
            );
        }
        assert!(pool.info().unwrap().data_bytes <= (rounds.len() as u64 + 1) * LOCATIONS * CLUSTER);
    }
}
