//! Tests libblkio.so.1 through C programs that are built against the installed header and library.

mod differential;
mod guest;

use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use blkring_tests::c_library::{Prefix, converse, output_of, under_valgrind};
use blkring_tests::nbd::Server;
use blkring_tests::programs::freeze;
use blkring_tests::virtio_model::Daemon;
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Pid, Signal, kill_process};

const SIZE: u64 = 8 << 20;
/// The C tests that run on any writable device without zones.
const COMMON: [&str; 4] = ["properties", "regions", "requests", "queues"];
const VHOST_USER: &str = "virtio-blk-vhost-user";

fn build(prefix: &Prefix, name: &str) -> PathBuf {
    prefix.compile(&format!("suites/libblkio/{name}.c"), "blkio")
}

fn empty_disk(prefix: &Prefix) -> PathBuf {
    let path = prefix.path().join("disk");
    File::create(&path).and_then(|file| file.set_len(SIZE)).unwrap();
    path
}

#[test]
#[ignore = "needs a C compiler, valgrind and qemu-storage-daemon; run tests/run"]
fn the_c_tests_pass_on_the_host_drivers() {
    let prefix = Prefix::install("blkio");
    let (disk, daemon) = (empty_disk(&prefix), Daemon::with_image(SIZE, "num-queues=2"));
    let server = Server::nbdkit(&["memory", "8M"]);
    for program in COMMON.map(|name| build(&prefix, name)) {
        output_of(under_valgrind(&program).arg("io_uring").arg(&disk));
        output_of(under_valgrind(&program).arg(VHOST_USER).arg(daemon.socket()));
        output_of(Command::new(&program).arg("io_uring").arg(&disk));
        output_of(Command::new(&program).arg(VHOST_USER).arg(daemon.socket()));
        for uri in ["mem:?size=8M", &server.uri()] {
            output_of(Command::new(&program).args(["uri", uri]));
        }
    }
    // A region is mapped for each device of a stripe, and these two have separate DMA domains.
    let second = Daemon::with_image(SIZE, "num-queues=2");
    let [first, second] = [&daemon, &second].map(|daemon| daemon.socket().display().to_string());
    let stripe = format!("stripe:?device=vhost-user:{first}&device=vhost-user:{second}");
    output_of(Command::new(build(&prefix, "regions")).args(["uri", &stripe]));
    output_of(Command::new(build(&prefix, "files")).arg("io_uring").arg(&disk));
    // This device has more zones than one report command returns.
    let zoned = "mem:?size=40M&zone-size=64K&max-open=4";
    output_of(under_valgrind(&build(&prefix, "zones")).args(["uri", zoned]));
}

/// Runs `command`, and stops, resumes or kills the server whenever it asks for that.
fn run_with_stalls(command: &mut Command, server: impl Fn() -> Pid) {
    converse(command, |request| match request {
        "stop" => freeze(server()),
        "resume" => kill_process(server(), Signal::CONT).unwrap(),
        _ => kill_process(server(), Signal::KILL).unwrap(),
    });
}

#[test]
#[ignore = "needs a C compiler, nbdkit and qemu-storage-daemon; run tests/run"]
fn a_wait_ends_on_timeout_signal_or_server_exit() {
    let prefix = Prefix::install("blkio");
    let program = build(&prefix, "stalls");
    let daemon = Daemon::with_image(SIZE, "");
    let pid = socket_peercred(UnixStream::connect(daemon.socket()).unwrap()).unwrap().pid;
    run_with_stalls(Command::new(&program).arg(VHOST_USER).arg(daemon.socket()), || pid);

    let pid_file = prefix.path().join("pid");
    let server = Server::nbdkit(&["-P", pid_file.to_str().unwrap(), "memory", "8M"]);
    let pid = || Pid::from_raw(std::fs::read_to_string(&pid_file).ok()?.trim().parse().ok()?);
    run_with_stalls(Command::new(&program).args(["uri", &server.uri()]), || pid().unwrap());
}

#[test]
#[ignore = "needs a C compiler and qemu-storage-daemon; run tests/run"]
fn a_read_only_export_needs_the_read_only_property() {
    let prefix = Prefix::install("blkio");
    let daemon = Daemon::with_image(SIZE, "writable=off,num-queues=20");
    output_of(Command::new(build(&prefix, "exports")).arg(VHOST_USER).arg(daemon.socket()));
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn the_examples_run_on_the_shared_and_the_static_library() {
    let prefix = Prefix::install("blkio");
    let (disk, text) = (prefix.path().join("disk"), "a block ".repeat(512));
    std::fs::write(&disk, text.repeat(2)).unwrap();
    let source = |name| format!("../platform-linux/capi/blkio/examples/{name}.c");
    let shared =
        ["blocking", "event_loop", "polling"].map(|it| prefix.compile(&source(it), "blkio"));
    for program in shared.into_iter().chain([prefix.compile_static(&source("blocking"), "blkio")]) {
        assert_eq!(output_of(Command::new(program).arg("io_uring").arg(&disk)), text);
    }
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn the_library_exports_what_the_header_declares() {
    let prefix = Prefix::install("blkio");
    let library = prefix.lib().join("libblkio.so.1");
    let header = std::fs::read_to_string(prefix.path().join("include/blkio.h")).unwrap();
    let mut declared: Vec<_> =
        (header.lines().filter(|line| line.starts_with(char::is_alphabetic)))
            .filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next())
            .collect();
    declared.sort_unstable();
    let mut nm = Command::new("nm");
    let symbols = output_of(nm.env("LC_ALL", "C").args(["-Dj", "--defined-only"]).arg(&library));
    assert_eq!(symbols.lines().collect::<Vec<_>>(), declared);
    let dynamic = output_of(Command::new("readelf").arg("-d").arg(&library));
    assert!(dynamic.contains("soname: [libblkio.so.1]"), "{dynamic}");
}
