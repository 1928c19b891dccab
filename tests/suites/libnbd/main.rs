//! libblkring-nbd from C: the same programs on it and on libnbd, and fio on top of it.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use blkring_drivers::nbd::Framing;
use blkring_tests::c_library::{Prefix, output_of};
use blkring_tests::nbd::script::{Offer, Script};
use blkring_tests::nbd::{Certificates, Listen, Server};

const OURS: &str = "blkring-nbd";
const SONAME: &str = "libblkring-nbd.so.0";

#[test]
#[ignore = "needs nbdkit, libnbd-dev and a C compiler; run tests/run"]
fn the_nbd_zero_test_passes_on_both_libraries() {
    let (prefix, source) = (Prefix::install("nbd"), "suites/libnbd/zero.c");
    for (program, package) in [
        (prefix.compile(source, "libnbd"), "libnbd\n"),
        (prefix.compile(source, OURS), "blkring\n"),
        (prefix.compile_static(source, OURS), "blkring\n"),
    ] {
        let log = prefix.path().join("log");
        let option = format!("logfile={}", log.display());
        let server = Server::nbdkit(&["--filter=log", "memory", "8G", &option]);
        assert_eq!(output_of(Command::new(program).arg(server.socket()).arg(log)), package);
    }
}

#[test]
#[ignore = "needs nbdkit, libnbd-dev, certtool and a C compiler; run tests/run"]
fn the_callback_and_event_loop_test_passes_on_both_libraries() {
    let (prefix, certificates) = (Prefix::install("nbd"), Certificates::generate());
    let directory = format!("--tls-certificates={}", certificates.path().display());
    for package in ["libnbd", OURS] {
        let server =
            Server::activate(Listen::Tcp, "nbdkit", &["--tls=on", &directory, "memory", "64M"]);
        let mut program = Command::new(prefix.compile("suites/libnbd/aio.c", package));
        program.args(["127.0.0.1", &server.address().port().to_string()]);
        output_of(program.arg(server.uri_with("nbds", "", &[])).arg(certificates.path()));
    }
}

#[test]
#[ignore = "needs valgrind and a C compiler; run tests/run"]
fn extended_headers_bad_arguments_and_a_lost_server() {
    let prefix = Prefix::install("nbd");
    let program = prefix.compile("suites/libnbd/newer.c", OURS);
    let script = Script::run(|listener| {
        let mut peer = listener.accept().negotiate(Offer::new(Framing::Extended));
        let zero = peer.answer(0);
        assert_eq!((zero.command, zero.flags, zero.offset, zero.length), (6, 16, 7, 5 << 32));
        peer.request();
    });
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["-q", "--error-exitcode=9", "--leak-check=full"]);
    output_of(valgrind.arg(program).arg(script.uri()));
}

#[test]
#[ignore = "needs fio and nbdkit; run tests/run"]
fn fio_verifies_its_data_on_our_library() {
    let (prefix, server) = (Prefix::install("nbd"), Server::nbdkit(&["memory", "16M"]));
    let bindings = prefix.path().join("bindings");
    let mut fio = Command::new("fio");
    fio.current_dir(prefix.path()).env("LD_PRELOAD", prefix.lib().join(SONAME));
    fio.env("LD_BIND_NOW", "1").env("LD_DEBUG", "bindings").env("LD_DEBUG_OUTPUT", &bindings);
    fio.args([
        "--output-format=json",
        "--output=report",
        "--ioengine=nbd",
        "--thread",
        "--iodepth=32",
    ]);
    fio.arg(format!("--uri={}", server.uri()));
    fio.args(
        "--name=verify --rw=randwrite --bsrange=4k-128k --verify=crc32c --fsync=64".split(' '),
    );
    fio.args("--name=trim --stonewall --rw=trim --bs=1M".split(' '));
    output_of(&mut fio);
    let report = fs::read_to_string(prefix.path().join("report")).unwrap();
    // The engine prints a line of its own first.
    let report: serde_json::Value =
        serde_json::from_str(&report[report.find('{').unwrap()..]).unwrap();
    for (job, direction) in [(0, "write"), (0, "read"), (1, "trim")] {
        assert_eq!(report["jobs"][job]["error"], 0);
        assert_eq!(report["jobs"][job][direction]["io_bytes"], 16 << 20, "{direction}");
    }

    // The dynamic linker's log shows that each of fio's libnbd calls was bound to our library.
    let files = fs::read_dir(prefix.path()).unwrap().map(|entry| entry.unwrap().path());
    let log = files.filter(|path| path.with_extension("") == bindings).map(fs::read_to_string);
    let log: String = log.map(Result::unwrap).collect();
    let calls = log.lines().filter(|line| line.contains("file fio ") && line.contains("`nbd_"));
    let calls: Vec<_> = calls.collect();
    assert!(calls.len() >= 10 && calls.iter().all(|line| line.contains(SONAME)), "{calls:#?}");
}

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn the_library_exports_just_what_its_header_declares() {
    let prefix = Prefix::install("nbd");
    let library = prefix.lib().join(SONAME);
    let symbols = output_of(Command::new("nm").args(["-D", "--defined-only", "-j"]).arg(&library));
    let exported: BTreeSet<_> = symbols.lines().map(String::from).collect();

    let header = fs::read_to_string(prefix.path().join("include/blkring-nbd/libnbd.h")).unwrap();
    let announced = header.lines().filter_map(|line| line.strip_prefix("#define LIBNBD_HAVE_"));
    let announced = announced.map(|line| line.trim_end_matches(" 1").to_lowercase());
    assert_eq!(exported, announced.collect());
    assert!(exported.iter().all(|name| header.contains(&format!("{name}("))));
    assert!(output_of(Command::new("readelf").arg("-d").arg(library)).contains(SONAME));
}
