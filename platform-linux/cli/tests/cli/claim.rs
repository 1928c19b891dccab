//! The claim on files and exports, against other programs' locks and against blkring's own.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::{Command, Stdio};
use std::thread;

use blkring::{Device, ErrorKind, Result, Uri, volume};
use blkring_tests::programs::Process;
use rustix::fs::{FlockOperation, fcntl_lock};

use crate::shell::{MIB, Shell, assert_same, random_bytes};

/// A directory with the files `disk`, of 2 MiB, and `source`.
fn with_disk() -> Shell {
    let shell = Shell::new();
    shell.put("disk", &random_bytes(1, 2 * MIB));
    shell.put("source", &random_bytes(2, 4096));
    shell
}

/// Checks that every command that writes refuses `uri`, and names `holder`.
fn assert_writers_refused(shell: &Shell, uri: &str, holder: &str) {
    let lines = [
        format!("echo x | blkring write '{uri}' --offset 0"),
        format!("blkring zero '{uri}' --offset 0 --length 4k"),
        format!("blkring discard '{uri}' --offset 0 --length 4k"),
        format!("blkring zone reset '{uri}' --all"),
        format!("blkring zone append '{uri}' --offset 0"),
        format!("blkring copy source '{uri}'"),
        format!("blkring bench '{uri}' --rw write --count 1 --force"),
        format!("blkring pool format '{uri}' --force"),
        format!("timeout 60 blkring serve '{uri}' --socket refused"),
    ];
    // Each refusal takes a moment, in case the holder is about to leave.
    thread::scope(|scope| {
        for line in &lines {
            scope.spawn(move || shell.fails(line, holder));
        }
    });
}

fn exclusive(shell: &Shell, name: &str, keys: &str) -> Result<Device> {
    blkring::open(format!("{}?exclusive=on{keys}", shell.path(name).display()))
}

#[track_caller]
fn assert_busy<T>(outcome: Result<T>, holder: &str) {
    let error = outcome.err().expect("it was not refused");
    assert!(error.kind() == ErrorKind::Busy && error.to_string().contains(holder), "{error:?}");
}

fn this_process() -> String {
    format!("process {} (", std::process::id())
}

/// Starts `blkring serve` on the socket `s`, and waits until it is ready.
fn serve(shell: &Shell, arguments: &[&str]) -> Process {
    let mut command = Command::new(env!("CARGO_BIN_EXE_blkring"));
    command.args(["serve", "--socket", "s"]).args(arguments).current_dir(shell.path(""));
    let mut server =
        Process(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let mut line = String::new();
    BufReader::new(server.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
    assert!(line.starts_with("server:"), "the server did not start");
    server
}

/// Starts `qemu-io`, and waits until it has opened its image of 2 MiB.
fn qemu_io(shell: &Shell, arguments: &[&str]) -> Process {
    let mut command = Command::new("qemu-io");
    command.args(arguments).current_dir(shell.path(""));
    let mut qemu = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    writeln!(qemu.0.stdin.as_mut().unwrap(), "length").unwrap();
    let mut line = String::new();
    BufReader::new(qemu.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert!(line.contains("2 MiB"), "{line}");
    qemu
}

#[test]
fn a_served_file_is_refused_by_every_writer_unless_forced() {
    let shell = with_disk();
    let server = serve(&shell, &["disk"]);
    assert_writers_refused(&shell, "disk", &format!("process {} (blkring)", server.0.id()));
    assert_same(&shell.get("disk"), &random_bytes(1, 2 * MIB));
    shell.fails("ln disk link; blkring copy source link", "--force overrides");
    shell.fails("blkring bench disk --rw write --force", "exclusive=off in the URI");
    shell.fails("blkring pool format disk?exclusive=off --force", "does not apply to a pool");

    shell.ok("blkring info disk; blkring read disk --offset 0 --length 0; blkring copy disk copy");
    shell.ok("blkring bench disk?exclusive=off --rw write --count 1 --force
        blkring discard disk --offset 0 --length 8k --force
        blkring zero disk --offset 0 --length 8k --force
        printf x | blkring write disk --offset 1 --force");
    assert_eq!(shell.get("disk")[..3], *b"\0x\0");
    shell.ok("blkring zone reset 'mem:?size=1M&zone-size=64k' --all --force");
    drop(server);
    shell.ok("blkring copy source disk");
}

#[test]
fn a_live_pool_is_neither_written_nor_read() {
    let shell = with_disk();
    shell.ok("blkring pool format pool --size 4M");
    let server = serve(&shell, &["--pool", "pool"]);
    let owner = format!("pool is locked by process {} (blkring)", server.0.id());
    assert_writers_refused(&shell, "pool", &owner);
    shell.fails("blkring pool info pool", &format!("in use by another owner: {owner}"));
    shell.fails("blkring read pool --offset 1M --length 1", &owner);
    shell.fails("blkring copy pool backup", &owner);
    shell.fails("timeout 60 blkring serve pool?read-only --socket t", &owner);
    assert_eq!(shell.ok("blkring read pool?exclusive=off --offset 0 --length 8"), "BLKRPOOL");
    drop(server);
    shell.ok("blkring copy pool backup; blkring pool check backup");

    // The pipe is too small for the output, so the reader is still running.
    let during_a_read = "blkring read pool --offset 0 --length 4M |
        { head -c 1 >/dev/null; blkring volume create pool v 1M; }";
    shell.fails(during_a_read, "another owner");
}

#[test]
fn locks_of_every_kind_are_seen_and_shown() {
    let shell = with_disk();
    let open = |name| File::options().read(true).write(true).open(shell.path(name)).unwrap();
    let lockers: [fn(&File) -> bool; 4] = [
        |file| file.try_lock().is_ok(),
        |file| file.try_lock_shared().is_ok(),
        |file| fcntl_lock(file, FlockOperation::NonBlockingLockExclusive).is_ok(),
        |file| fcntl_lock(file, FlockOperation::NonBlockingLockShared).is_ok(),
    ];
    for lock in lockers {
        shell.ok("rm -f locked claimed; cp disk locked; cp disk claimed");
        let file = open("locked");
        assert!(lock(&file));
        shell.fails("blkring zero locked --offset 0 --length 4k", &this_process());
        let _device = exclusive(&shell, "claimed", "").unwrap();
        assert!(!lock(&open("claimed")));
    }
}

#[test]
#[ignore = "needs qemu-io; run tests/run"]
fn qemu_and_blkring_see_each_other() {
    let shell = with_disk();
    let writer = qemu_io(&shell, &["-f", "raw", "disk"]);
    let holder = format!("process {} (qemu-io)", writer.0.id());
    assert_writers_refused(&shell, "disk", &holder);
    assert_busy(exclusive(&shell, "disk", "&read-only"), &holder);
    drop(writer);

    // QEMU only reads a backing file, but the overlay is useless once that has changed.
    shell.ok("qemu-img create -q -f qcow2 -F raw -b disk overlay");
    let reader = qemu_io(&shell, &["overlay"]);
    shell.fails("blkring copy source disk", "(qemu-io)");
    exclusive(&shell, "disk", "&read-only").unwrap();
    drop(reader);

    let opens = |options: &str| {
        let output = shell.run(&format!("qemu-io -f raw {options} -c length disk"));
        assert!(output.status.success() || output.stderr.windows(4).any(|it| it == b"lock"));
        output.status.success()
    };
    for keys in ["", "&read-only"] {
        let _device = exclusive(&shell, "disk", keys).unwrap();
        assert_eq!(["", "-r -U"].map(opens), [false, true], "{keys}");
    }
    let _device = exclusive(&shell, "disk", "&read-only").unwrap();
    assert!(opens("-r"));
}

#[test]
fn a_read_only_server_keeps_writers_out_or_warns_of_them() {
    let shell = with_disk();
    let server = serve(&shell, &["disk?read-only=on"]);
    shell.fails("blkring copy source disk", &format!("process {}", server.0.id()));
    exclusive(&shell, "disk", "&read-only").unwrap();
    drop(server);

    let _writer = exclusive(&shell, "disk", "").unwrap();
    let mut server = serve(&shell, &["disk?read-only=on"]);
    let (mut pipe, mut warning) = (server.0.stderr.take().unwrap(), String::new());
    drop(server);
    pipe.read_to_string(&mut warning).unwrap();
    assert!(warning.contains("may change") && warning.contains(&this_process()), "{warning}");
}

#[test]
fn the_library_claims_only_on_request_and_until_the_last_queue_is_gone() {
    let shell = with_disk();
    let _unguarded = blkring::open(shell.path("disk")).unwrap();
    let queue = exclusive(&shell, "disk", "").unwrap().queue(1).unwrap();
    assert_busy(exclusive(&shell, "disk", ""), &this_process());
    blkring::open(shell.path("disk")).unwrap().write_at(0, b"x").unwrap();
    drop(queue);

    let file = File::options().read(true).write(true).open(shell.path("disk")).unwrap();
    let by_fd = Uri::from_fd("file", file.into()).with("exclusive", "on");
    let device = by_fd.open().unwrap();
    assert_busy(by_fd.open(), "locked");
    drop(device);
    exclusive(&shell, "disk", "").unwrap();

    let _private = ["mem:?exclusive", "mem:?exclusive"].map(|uri| blkring::open(uri).unwrap());
    assert_eq!(blkring::open("mem:?exclusive=maybe").unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[test]
fn exports_and_volumes_are_claimed_by_name() {
    let shell = with_disk();
    let _server = serve(&shell, &["disk", "--shared", "--vhost-user", "."]);
    let (nbd, vhost_user) = (shell.path("s"), shell.path("disk.sock"));
    let nbd = format!("nbd+unix:///?socket={}", nbd.display());
    for uri in [&nbd, &format!("vhost-user:{}", vhost_user.display())] {
        let device = Uri::parse(uri).unwrap().with("exclusive", "on").open().unwrap();
        let _queue = device.queue(1).unwrap();
        drop(device);
        assert_writers_refused(&shell, uri, &this_process());
    }
    shell.ok(&format!("blkring pool format '{nbd}' --force"));
    let pool = volume::open(&nbd).unwrap();
    shell.fails("blkring copy 'nbd+unix:///?socket=s' backup", &this_process());

    let open = |name| Uri::new("volume", name).with("pool", &nbd).with("exclusive", "on").open();
    let _volumes =
        ["a", "b"].map(|name| pool.create(name, 4096).and_then(|()| open(name)).unwrap());
    assert_busy(open("a"), &this_process());
}

/// An owner of release 0.1.0 takes `flock` on a file. For any other device it binds a name.
#[test]
fn owners_of_the_first_release_are_seen_and_excluded() {
    let shell = with_disk();
    shell.ok("blkring pool format pool --size 4M");
    let bind = |name: &str| UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?);
    let file = File::open(shell.path("pool")).unwrap();
    let status = file.metadata().unwrap();
    let name = format!("blkring-pool/{}/{}", status.dev(), status.ino());
    let pool = volume::open(shell.path("pool")).unwrap();
    assert!(file.try_lock().is_err() && bind(&name).is_err());
    drop(pool);
    file.lock().unwrap();
    shell.fails("blkring pool info pool", &this_process());

    // a9ec3af1 is the CRC-32 of the URI's path. The claim is refused before any socket is opened.
    let _name = bind(&format!("blkring-pool/vhost-user/a9ec3af1{:032}", 0)).unwrap();
    shell.fails("blkring pool info vhost-user:first-release.sock", &this_process());
}

#[test]
fn a_new_pool_file_is_private() {
    let shell = Shell::new();
    shell.ok("umask 022; blkring pool format pool --size 4M");
    assert_eq!(shell.path("pool").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn format_suggests_force_only_if_nothing_else_is_wrong() {
    let shell = with_disk();
    let _server = serve(&shell, &["disk"]);
    shell.fails("blkring pool format 'nbd+unix:///?socket=s' --size 4M", "smaller");
    assert_same(&shell.get("disk"), &random_bytes(1, 2 * MIB));
}
