//! `blkring serve` against other servers, each on its null device and with the same client.

use std::time::Duration;

use super::nbd::nbdkit;
use super::vhost_user::{start_blkring_server, start_daemon};
use crate::Result;
use crate::candidate::{Candidate, blkring, peer};
use crate::process::{Core, Server, is_installed, pinned};
use crate::session::{Bound, Session};

const DAEMON: &str = "qemu-storage-daemon";
const IDLE_TIME: Duration = Duration::from_secs(2);

pub(super) fn run(session: &mut Session) -> Result<()> {
    let (socket, directory) = (session.path("served.sock"), session.path("served"));
    let server = start_blkring_server(&socket, &directory)?;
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
    let (_nbdkit, nbdkit_uri) = nbdkit(session, &["null", "1G"])?;
    let socket = session.path("qemu-nbd.sock");
    let mut command = pinned(Core::Server, "qemu-nbd");
    command.args(["--persistent", "--image-opts", "driver=null-co,size=1073741824", "--socket"]);
    command.arg(&socket);
    let _qemu =
        is_installed("qemu-nbd").then(|| Server::start(&mut command, &socket)).transpose()?;
    let qemu_uri = format!("nbd+unix:///?socket={}", socket.display());
    let candidates = [
        blkring(ours, &[], Core::Client),
        blkring(&nbdkit_uri, &[], Core::Client).named("nbdkit").needs("nbdkit"),
        blkring(&qemu_uri, &[], Core::Client).named("qemu-nbd").needs("qemu-nbd"),
    ];
    let path = "NBD server";
    session.compare(path, &session.reads(1), &candidates)?;
    let comparison = session.compare(path, &session.reads(32), &candidates)?;
    session.add_iops_target(&comparison, "nbdkit", 1.5);
    session.add_iops_target(&comparison, "qemu-nbd", 1.5);
    session.matrix(path, &candidates)
}

fn vhost_user(session: &mut Session, ours: &str) -> Result<()> {
    let socket = session.path("daemon.sock");
    let start = || start_daemon("null-co,size=1073741824", &socket);
    let _daemon = is_installed(DAEMON).then(start).transpose()?;
    let sockets = [ours, &socket.to_string_lossy()];
    let uris = sockets.map(|socket| format!("vhost-user:{socket}"));
    let arguments = sockets.map(|socket| ["blkio-vhost-user", socket]);
    let from_blkring = uris.each_ref().map(|uri| blkring(uri, &["--poll"], Core::Client));
    compare_with_daemon(session, "vhost-user server", from_blkring)?;
    let from_libblkio = arguments.each_ref().map(|arguments| peer("blkring", arguments));
    compare_with_daemon(session, "vhost-user server, from libblkio", from_libblkio)
}

fn compare_with_daemon(
    session: &mut Session,
    path: &str,
    [ours, theirs]: [Candidate<'_>; 2],
) -> Result<()> {
    let candidates = [ours, theirs.named(DAEMON).needs(DAEMON)];
    for depth in [1, 32] {
        let comparison = session.compare(path, &session.reads(depth), &candidates)?;
        session.add_iops_target(&comparison, DAEMON, 1.0);
    }
    Ok(())
}
