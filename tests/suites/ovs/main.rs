//! libovsvolumedriver.so.1, through C programs that are built against the installed library.

mod host;
mod sharing;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use blkring_tests::c_library::{Prefix, output_of, under_valgrind};
use blkring_tests::nbd::Certificates;
use host::{Host, Transport};

const PACKAGE: &str = "ovsvolumedriver";
const EXAMPLE: &str = "../platform-linux/capi/ovs/examples/hello.c";
/// The programs that need nothing but a pool.
const COMMON: [&str; 4] = ["volumes", "snapshots", "io", "aio"];

fn build(prefix: &Prefix, name: &str) -> PathBuf {
    prefix.compile(&format!("suites/ovs/{name}.c"), PACKAGE)
}

/// `stalling` is the same transport with a server that can be stopped.
fn the_manual_holds(transport: Transport, stalling: Transport) {
    let prefix = Prefix::install("ovs");
    let [volumes, snapshots, io, aio] = COMMON.map(|name| build(&prefix, name));
    for program in [&volumes, &snapshots, &aio] {
        Host::new(transport).run(under_valgrind(program));
    }
    Host::new(transport).direct().run(under_valgrind(&io));
    Host::new(stalling).run(under_valgrind(&build(&prefix, "stalls")));
    // valgrind runs one thread at a time, and would take long over the backlog.
    Host::new(transport).direct().run(Command::new(aio));
    Host::new(stalling).run(Command::new(build(&prefix, "backlog")));
}

#[test]
#[ignore = "needs a C compiler and valgrind; run tests/run"]
fn the_manual_holds_on_shm() {
    the_manual_holds(Transport::Shm, Transport::Shm);
}

#[test]
#[ignore = "needs a C compiler and valgrind; run tests/run"]
fn the_manual_holds_on_tcp() {
    the_manual_holds(Transport::Tcp, Transport::Tcp);
}

#[test]
#[ignore = "needs a C compiler and valgrind; run tests/run"]
fn the_manual_holds_on_a_pool() {
    the_manual_holds(Transport::Pool, Transport::PoolOnNbd);
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn a_hundred_kills_lose_nothing_and_with_ha_fail_nothing() {
    let prefix = Prefix::install("ovs");
    Host::new(Transport::Tcp).run(Command::new(build(&prefix, "kills")));
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn a_frozen_server_fails_requests_and_loses_its_hold_on_their_memory() {
    let prefix = Prefix::install("ovs");
    Host::new(Transport::ImpatientShm).run(Command::new(build(&prefix, "frozen")));
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn a_static_program_finds_the_default_port() {
    let (prefix, mut host) = (Prefix::install("ovs"), Host::new(Transport::Tcp));
    host.address.set_port(21321);
    let mut hello = Command::new(prefix.compile_static(EXAMPLE, PACKAGE));
    assert_eq!(output_of(host.prepare(&mut hello)), "hello\n");
}

#[test]
#[ignore = "needs a C compiler and certtool; run tests/run"]
fn tcp_uses_tls_when_it_has_certificates() {
    let (prefix, certificates) = (Prefix::install("ovs"), Certificates::generate());
    let (hello, mut host) = (prefix.compile(EXAMPLE, PACKAGE), Host::new(Transport::Tcp));
    host.address.set_ip(Ipv4Addr::LOCALHOST);
    host.server_options.push(format!("--tls-certificates={}", certificates.path().display()));

    let refused = host.prepare(Command::new(&hello).env("BLKRING_LOG", "warn")).output().unwrap();
    let complaint = String::from_utf8_lossy(&refused.stderr);
    assert!(complaint.contains("requires TLS") && complaint.contains("denied"), "{complaint}");
    let mut program = Command::new(hello);
    program.env("BLKRING_TLS_CERTIFICATES", certificates.path());
    assert_eq!(output_of(host.prepare(&mut program)), "hello\n");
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
