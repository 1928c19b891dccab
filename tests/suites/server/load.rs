//! What a server costs when it is idle, crowded or not listened to.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::bad_nbd::{READ, Raw, request};
use crate::daemon::{Daemon, home};
use crate::*;

fn allow_many_descriptors() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

#[test]
fn silent_clients_cannot_fill_the_server() {
    allow_many_descriptors();
    let home = home();
    let daemon = Daemon::start(home.path());
    let _crowd: Vec<_> = (0..1100).map(|_| Raw::connect(&home.path().join("s"))).collect();
    round_trip(&open(&*daemon.pool(""), "v"), 1);
    assert!(daemon.terminate().success());
}

#[test]
fn five_hundred_idle_connections_cost_little() {
    allow_many_descriptors();
    let home = home();
    let daemon = Daemon::start(home.path());
    let vhost_user = open(&*daemon.pool(""), "v");
    round_trip(&vhost_user, 1);
    let mut clients: Vec<_> = (0..500).map(|_| Raw::ready(&home.path().join("s"))).collect();
    clients.iter_mut().for_each(|client| client.request(READ, 0, 4096, 4096));
    for client in &mut clients {
        assert_eq!((client.status(), client.take(4096)), (0, pattern(1, 8192)[..4096].to_vec()));
    }
    println!("busy: {} MiB", daemon.resident_bytes() / MIB);
    eventually(|| daemon.resident_bytes() < 128 * MIB);
    eventually(|| {
        let before = daemon.cpu();
        std::thread::sleep(Duration::from_secs(2));
        daemon.cpu() - before < Duration::from_millis(20)
    });
    println!("idle: {} MiB", daemon.resident_bytes() / MIB);
    round_trip(&vhost_user, 2);
    assert!(daemon.terminate().success());
}

#[test]
fn clients_that_never_read_are_throttled() {
    let home = home();
    let daemon = Daemon::start(home.path());
    let flood = request(READ, 0, 0, 4 << 20).repeat(1000);
    let mut deaf: Vec<_> = (0..16).map(|_| Raw::ready(&home.path().join("s"))).collect();
    deaf.iter_mut().for_each(|client| client.send(&flood));
    eventually(|| daemon.resident_bytes() > 200 * MIB);
    for keys in ["", "transport=nbd"] {
        round_trip(&open(&*daemon.pool(keys), "v"), 1);
    }
    assert!(daemon.resident_bytes() < 384 * MIB);
    assert!(daemon.terminate().success());
}
