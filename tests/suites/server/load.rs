//! The server's memory and CPU use with idle clients, too many clients, and clients that do not
//! read their replies.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::bad_nbd::{READ, RawClient, request};
use crate::daemon::{Daemon, create_pool};
use crate::*;

fn allow_many_descriptors() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
}

#[test]
fn silent_clients_cannot_fill_the_server() {
    allow_many_descriptors();
    let directory = create_pool();
    let daemon = Daemon::start(directory.path());
    let _silent_clients: Vec<_> =
        (0..1100).map(|_| RawClient::connect(&directory.path().join("s"))).collect();
    round_trip(&open(&*daemon.pool(""), "v"), 1);
    assert!(daemon.terminate().success());
}

#[test]
fn five_hundred_idle_connections_cost_little() {
    allow_many_descriptors();
    let directory = create_pool();
    let daemon = Daemon::start(directory.path());
    let vhost_user = open(&*daemon.pool(""), "v");
    round_trip(&vhost_user, 1);
    let mut clients: Vec<_> =
        (0..500).map(|_| RawClient::in_transmission(&directory.path().join("s"))).collect();
    clients.iter_mut().for_each(|client| client.request(READ, 0, 4096, 4096));
    for client in &mut clients {
        assert_eq!((client.status(), client.receive(4096)), (0, pattern(1, 8192)[..4096].to_vec()));
    }
    println!("busy: {} MiB", daemon.resident_bytes() / MIB);
    eventually(|| daemon.resident_bytes() < 128 * MIB);
    eventually(|| {
        let before = daemon.cpu_time();
        std::thread::sleep(Duration::from_secs(2));
        daemon.cpu_time() - before < Duration::from_millis(20)
    });
    println!("idle: {} MiB", daemon.resident_bytes() / MIB);
    round_trip(&vhost_user, 2);
    assert!(daemon.terminate().success());
}

#[test]
fn clients_that_never_read_are_throttled() {
    let directory = create_pool();
    let daemon = Daemon::start(directory.path());
    let flood = request(READ, 0, 0, 4 << 20).repeat(1000);
    let mut stalled_clients: Vec<_> =
        (0..16).map(|_| RawClient::in_transmission(&directory.path().join("s"))).collect();
    stalled_clients.iter_mut().for_each(|client| client.send(&flood));
    eventually(|| daemon.resident_bytes() > 200 * MIB);
    for keys in ["", "transport=nbd"] {
        round_trip(&open(&*daemon.pool(keys), "v"), 1);
    }
    assert!(daemon.resident_bytes() < 384 * MIB);
    assert!(daemon.terminate().success());
}
