//! libovsvolumedriver.so.1, through C programs that are built against the installed library.

mod harness;
mod sharing;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use blkring_tests::c_library::{Prefix, output_of, under_valgrind};
use blkring_tests::nbd::Certificates;
use harness::{Harness, Transport};

const PACKAGE: &str = "ovsvolumedriver";
const EXAMPLE: &str = "../platform-linux/capi/ovs/examples/hello.c";
/// The programs that need nothing but a pool.
const COMMON: [&str; 4] = ["volumes", "snapshots", "io", "aio"];

fn build(prefix: &Prefix, name: &str) -> PathBuf {
    prefix.compile(&format!("suites/ovs/{name}.c"), PACKAGE)
}

/// Runs the C tests on `transport`. `stalling` is the same transport with a server that can be
/// stopped.
fn check_documented_behaviour(transport: Transport, stalling: Transport) {
    let prefix = Prefix::install("ovs");
    let [volumes, snapshots, io, aio] = COMMON.map(|name| build(&prefix, name));
    for program in [&volumes, &snapshots, &aio] {
        Harness::new(transport).run(under_valgrind(program));
    }
    Harness::new(transport).direct().run(under_valgrind(&io));
    Harness::new(stalling).run(under_valgrind(&build(&prefix, "stalls")));
    // valgrind runs one thread at a time, and would take long over the backlog.
    Harness::new(transport).direct().run(Command::new(aio));
    Harness::new(stalling).run(Command::new(build(&prefix, "backlog")));
}

#[test]
#[ignore = "needs a C compiler and valgrind; run tests/run"]
fn documented_behaviour_on_shm() {
    check_documented_behaviour(Transport::Shm, Transport::Shm);
}

#[test]
#[ignore = "needs a C compiler and valgrind; run tests/run"]
fn documented_behaviour_on_tcp() {
    check_documented_behaviour(Transport::Tcp, Transport::Tcp);
}

#[test]
#[ignore = "needs a C compiler and valgrind; run tests/run"]
fn documented_behaviour_on_a_pool() {
    check_documented_behaviour(Transport::Pool, Transport::PoolOnNbd);
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn a_hundred_kills_lose_nothing_and_with_ha_fail_nothing() {
    let prefix = Prefix::install("ovs");
    Harness::new(Transport::Tcp).run(Command::new(build(&prefix, "kills")));
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn a_frozen_server_fails_requests_and_cannot_change_their_memory_later() {
    let prefix = Prefix::install("ovs");
    Harness::new(Transport::ShmShortTimeout).run(Command::new(build(&prefix, "frozen")));
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn a_static_program_finds_the_default_port() {
    let (prefix, mut harness) = (Prefix::install("ovs"), Harness::new(Transport::Tcp));
    harness.address.set_port(21321);
    let mut hello = Command::new(prefix.compile_static(EXAMPLE, PACKAGE));
    assert_eq!(output_of(harness.prepare(&mut hello)), "hello\n");
}

#[test]
#[ignore = "needs a C compiler and certtool; run tests/run"]
fn tcp_uses_tls_when_it_has_certificates() {
    let (prefix, certificates) = (Prefix::install("ovs"), Certificates::generate());
    let (hello, mut harness) = (prefix.compile(EXAMPLE, PACKAGE), Harness::new(Transport::Tcp));
    harness.address.set_ip(Ipv4Addr::LOCALHOST);
    harness.server_options.push(format!("--tls-certificates={}", certificates.path().display()));

    let refused =
        harness.prepare(Command::new(&hello).env("BLKRING_LOG", "warn")).output().unwrap();
    let stderr = String::from_utf8_lossy(&refused.stderr);
    assert!(stderr.contains("requires TLS") && stderr.contains("denied"), "{stderr}");
    let mut program = Command::new(hello);
    program.env("BLKRING_TLS_CERTIFICATES", certificates.path());
    assert_eq!(output_of(harness.prepare(&mut program)), "hello\n");
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn the_library_exports_42_functions_and_the_programs_call_them_all() {
    let prefix = Prefix::install("ovs");
    let symbols = |which: &str, file: &PathBuf| -> BTreeSet<_> {
        let names = output_of(Command::new("nm").args(["-Dj", which]).arg(file));
        names.lines().map(String::from).collect()
    };
    let library = prefix.lib().join("libovsvolumedriver.so.1");
    let exported = symbols("--defined-only", &library);
    let called = COMMON.iter().flat_map(|name| symbols("--undefined-only", &build(&prefix, name)));
    assert_eq!(exported, called.filter(|name| name.starts_with("ovs_")).collect());
    assert_eq!(exported.len(), 42);
    let dynamic = output_of(Command::new("readelf").arg("-d").arg(&library));
    assert!(dynamic.contains("soname: [libovsvolumedriver.so.1]"), "{dynamic}");
}
