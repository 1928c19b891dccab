//! A process that writes and takes snapshots in a real file is killed, again and again.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use blkring::devices::Random;
use blkring::volume::{self, Pool};
use blkring::{Device, Request};
use blkring_tests::conformance::PATIENCE;

use crate::files::pool_file;
use crate::*;

/// Set, to the pool's path, in the process that is to be killed.
const VICTIM: &str = "VOLUME_VICTIM";
const KILLS: u64 = 20;
/// Each has a cluster, and a block of the map, to itself.
const SPOTS: u64 = 16;
const SPOT_DISTANCE: u64 = 100 * MIB;

fn stamps(device: &Device) -> Vec<u64> {
    let stamp = |spot| {
        let bytes = get(device, spot * SPOT_DISTANCE, CLUSTER);
        assert!(bytes[8..].iter().all(|&byte| byte == 0), "spot {spot} has foreign data");
        u64::from_le_bytes(bytes[..8].try_into().unwrap())
    };
    (0..SPOTS).map(stamp).collect()
}

/// Each round stamps every spot with its number, flushes, and may take a snapshot of that name.
fn work_until_killed(pool: &dyn Pool) {
    let device = open(pool, "v");
    let mut queue = device.queue(SPOTS as usize).unwrap();
    for round in stamps(&device).into_iter().max().unwrap() + 1.. {
        for spot in 0..SPOTS {
            let mut buffer = device.buffer(4096).unwrap();
            buffer[..8].copy_from_slice(&round.to_le_bytes());
            queue.submit(Request::write(spot * SPOT_DISTANCE, buffer)).unwrap();
        }
        while queue.wait(PATIENCE) {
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
    if let Some(path) = env::var_os(VICTIM) {
        return work_until_killed(&*volume::open(path).unwrap());
    }
    let ((_directory, path), mut random) = (pool_file(64 * MIB), Random::new(1));
    volume::open(&path).unwrap().create("v", SPOTS * SPOT_DISTANCE).unwrap();
    for kill in 0..KILLS {
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args(["--exact", "kill::flushed_data_survives_sigkill", "--nocapture"])
            .env(VICTIM, &path);
        let mut victim = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut said: Vec<_> = lines.find(|line| line.starts_with("flushed")).into_iter().collect();
        let second_owner =
            (kill == 0).then(|| volume::open(&path).err().map(|error| error.errno()));
        thread::sleep(Duration::from_micros(random.below(30_000)));
        victim.kill().unwrap();
        assert_eq!(victim.wait().unwrap().code(), None, "it ended by itself");
        assert!(second_owner.is_none_or(|errno| errno == Some(libc::EBUSY)));
        said.extend(lines);
        let last =
            |word| said.iter().rev().find_map(|line| line.strip_prefix(word)?.parse::<u64>().ok());

        assert_eq!(volume::check(&path).unwrap().damage, []);
        let pool = volume::open(&path).unwrap();
        let (flushed, found) = (last("flushed ").unwrap(), stamps(&open(&*pool, "v")));
        assert!(
            found.iter().all(|stamp| (flushed..=flushed + 1).contains(stamp)),
            "{flushed}: {found:?}"
        );
        let rounds: Vec<u64> =
            pool.snapshots("v").unwrap().iter().map(|info| info.name.parse().unwrap()).collect();
        assert!(last("snapshot ").is_none_or(|round| rounds.contains(&round)));
        for round in &rounds {
            assert_eq!(stamps(&open(&*pool, &format!("v@{round}"))), [*round; SPOTS as usize]);
        }
        assert!(pool.info().unwrap().data_bytes <= (rounds.len() as u64 + 1) * SPOTS * CLUSTER);
    }
}
