//! `blkring serve` against other servers, each on its null device and with the same client.

use std::time::Duration;

use super::nbd::nbdkit;
use super::vhost_user::{start_daemon, start_ours};
use crate::Result;
use crate::contender::{Contender, blkring, peer};
use crate::process::{Core, Server, is_installed, pinned};
use crate::session::{Bound, Session};

const DAEMON: &str = "qemu-storage-daemon";
const IDLE_TIME: Duration = Duration::from_secs(2);

pub(super) fn run(session: &mut Session) -> Result<()> {
    let (socket, directory) = (session.path("served.sock"), session.path("served"));
    let server = start_ours(&socket, &directory)?;
    nbd(session, &format!("nbd+unix:///?socket={}", socket.display()))?;
    vhost_user(session, &directory.join("disk.sock").to_string_lossy())?;

    let client = format!("vhost-user:{}/disk.sock", directory.display());
    let client = blkring::open(client)?;
    client.read_at(0, &mut [0])?;
    let before = server.cpu()?;
    std::thread::sleep(IDLE_TIME);
    let percent = server.cpu()?.saturating_sub(before).div_duration_f64(IDLE_TIME) * 100.0;
    session.target("Server: percent of a core when idle", Bound::AtMost(1.0), Some(percent));
    Ok(())
}

fn nbd(session: &mut Session, ours: &str) -> Result<()> {
    let (_nbdkit, kit) = nbdkit(session, &["null", "1G"])?;
    let socket = session.path("qemu-nbd.sock");
    let mut command = pinned(Core::Server, "qemu-nbd");
    command.args(["--persistent", "--image-opts", "driver=null-co,size=1073741824", "--socket"]);
    command.arg(&socket);
    let _qemu =
        is_installed("qemu-nbd").then(|| Server::start(&mut command, &socket)).transpose()?;
    let qemu = format!("nbd+unix:///?socket={}", socket.display());
    let contenders = [
        blkring(ours, &[], Core::Client),
        blkring(&kit, &[], Core::Client).named("nbdkit").needs("nbdkit"),
        blkring(&qemu, &[], Core::Client).named("qemu-nbd").needs("qemu-nbd"),
    ];
    let path = "NBD server";
    session.race(path, &session.reads(1), &contenders)?;
    let race = session.race(path, &session.reads(32), &contenders)?;
    session.outpace(&race, "nbdkit", 1.5);
    session.outpace(&race, "qemu-nbd", 1.5);
    session.matrix(path, &contenders)
}

fn vhost_user(session: &mut Session, ours: &str) -> Result<()> {
    let socket = session.path("daemon.sock");
    let start = || start_daemon("null-co,size=1073741824", &socket);
    let _daemon = is_installed(DAEMON).then(start).transpose()?;
    let sockets = [ours, &socket.to_string_lossy()];
    let uris = sockets.map(|socket| format!("vhost-user:{socket}"));
    let arguments = sockets.map(|socket| ["blkio-vhost-user", socket]);
    let own = uris.each_ref().map(|uri| blkring(uri, &["--poll"], Core::Client));
    race_daemon(session, "vhost-user server", own)?;
    let outside = arguments.each_ref().map(|arguments| peer("blkring", arguments));
    race_daemon(session, "vhost-user server, from libblkio", outside)
}

fn race_daemon(
    session: &mut Session,
    path: &str,
    [ours, theirs]: [Contender<'_>; 2],
) -> Result<()> {
    let contenders = [ours, theirs.named(DAEMON).needs(DAEMON)];
    for depth in [1, 32] {
        let race = session.race(path, &session.reads(depth), &contenders)?;
        session.outpace(&race, DAEMON, 1.0);
    }
    Ok(())
}
