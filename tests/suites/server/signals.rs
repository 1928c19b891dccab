//! No signal that can be caught, and no closed output, ends `blkring serve` without a flush.

use std::fs::File;
use std::process::{Command, Stdio};

use blkring_tests::programs::{self, Process};
use rustix::process::{Pid, Signal, kill_process};

use crate::bad_nbd::RawClient;
use crate::daemon::{Daemon, create_pool, serve_command};
use crate::*;

#[test]
fn the_server_carries_on_after_other_signals() {
    use Signal as S;
    let directory = create_pool();
    let daemon = Daemon::start(directory.path());
    let client = open(&*daemon.pool(""), "v");
    for signal in [S::HUP, S::USR1, S::USR2, S::PIPE, S::XFSZ, S::ALARM, S::VTALARM, S::PROF, S::IO]
    {
        daemon.signal(signal);
        round_trip(&client, signal.as_raw() as u64);
        daemon.pool("").info().unwrap();
    }
    assert!(daemon.terminate().success());
}

#[test]
fn every_stop_signal_flushes() {
    let directory = create_pool();
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT, Signal::XCPU, Signal::POWER] {
        let daemon = Daemon::start(directory.path());
        let (client, offset) = (open(&*daemon.pool(""), "v"), signal.as_raw() as u64 * MIB);
        client.write_at(offset, &pattern(1, 4096)).unwrap();
        assert!(daemon.stop_with(signal).success(), "{signal:?}");
        let pool = volume::open(directory.path().join("pool")).unwrap();
        assert_holds(&open(&*pool, "v"), offset, &pattern(1, 4096));
    }
}

#[test]
fn output_that_cannot_be_written_is_harmless() {
    let directory = create_pool();
    let mut command = serve_command(Command::new(programs::blkring()), directory.path());
    command.env("BLKRING_LOG", "warn").stdout(File::create("/dev/full").unwrap());
    let mut server = Process(command.stderr(Stdio::piped()).spawn().unwrap());
    drop(server.0.stderr.take());
    let socket = directory.path().join("s");
    let pool = || volume::open(format!("server:{}", socket.display()));
    eventually(|| pool().is_ok());
    // The server logs why it drops this client.
    let mut client = RawClient::connect(&directory.path().join("v.sock"));
    client.send(&[0xff; 12]);
    client.assert_disconnected();
    round_trip(&open(&*pool().unwrap(), "v"), 1);
    kill_process(Pid::from_child(&server.0), Signal::TERM).unwrap();
    assert!(server.0.wait().unwrap().success());
}
