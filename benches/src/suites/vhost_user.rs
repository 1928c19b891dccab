//! Compares the vhost-user client with libblkio's, on null devices that qemu-storage-daemon and
//! `blkring serve` export.

use std::path::Path;

use crate::Result;
use crate::candidate::{Candidate, blkring, peer};
use crate::process::{Core, Server, built_program, is_installed, pinned};
use crate::session::Session;

const DAEMON: &str = "qemu-storage-daemon";

/// Starts qemu-storage-daemon with a vhost-user export of the device that `blockdev` describes.
pub(super) fn start_daemon(blockdev: &str, socket: &Path) -> Result<Server> {
    let export = format!(
        "vhost-user-blk,id=e,node-name=n,addr.type=unix,addr.path={},writable=on",
        socket.display()
    );
    let blockdev = format!("{blockdev},node-name=n");
    Server::start(
        pinned(Core::Server, DAEMON).args(["--blockdev", &blockdev, "--export", &export]),
        socket,
    )
}

/// Starts `blkring serve` with a null device, exported over NBD at `socket` and over vhost-user at
/// `directory`/disk.sock.
pub(super) fn start_blkring_server(socket: &Path, directory: &Path) -> Result<Server> {
    let mut command = pinned(Core::Server, built_program("blkring"));
    command.args(["serve", "null:?size=1G", "--socket"]).arg(socket);
    Server::start(command.arg("--vhost-user").arg(directory), socket)
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let socket = session.path("vhost.sock");
    let start = || start_daemon("null-co,size=1073741824", &socket);
    let daemon = is_installed(DAEMON).then(start).transpose()?;
    with_clients(&socket, |candidates| {
        let candidates = candidates.map(|each| each.needs(DAEMON));
        compare(session, "vhost-user", &candidates)?;
        session.matrix("vhost-user", &candidates)
    })?;
    drop(daemon);

    // qemu-storage-daemon is the bottleneck for both clients. `blkring serve` is fast enough to
    // show a difference between them.
    let _server = start_blkring_server(&socket, &session.path("vhost"))?;
    with_clients(&session.path("vhost/disk.sock"), |candidates| {
        compare(session, "vhost-user to blkring serve", &candidates)
    })
}

fn with_clients(socket: &Path, work: impl FnOnce([Candidate<'_>; 2]) -> Result<()>) -> Result<()> {
    let (uri, path) = (format!("vhost-user:{}", socket.display()), socket.to_string_lossy());
    let arguments = ["blkio-vhost-user", &path];
    work([blkring(&uri, &["--poll"], Core::Client), peer("libblkio", &arguments)])
}

fn compare(session: &mut Session, path: &str, candidates: &[Candidate<'_>]) -> Result<()> {
    for depth in [1, 32] {
        let comparison = session.compare(path, &session.reads(depth), candidates)?;
        session.add_iops_target(&comparison, "libblkio", 1.05);
    }
    Ok(())
}
