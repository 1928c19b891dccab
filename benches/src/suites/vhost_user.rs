//! virtio-blk over vhost-user, on the null devices of qemu-storage-daemon and of our server.

use std::path::Path;

use crate::Result;
use crate::contender::{Contender, blkring, peer};
use crate::process::{Core, Server, is_installed, pinned, sibling};
use crate::session::Session;

const DAEMON: &str = "qemu-storage-daemon";

/// Exports the block device that `blockdev` describes.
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

/// Exports a null device over NBD at `socket`, and over vhost-user as `directory`/disk.sock.
pub(super) fn start_ours(socket: &Path, directory: &Path) -> Result<Server> {
    let mut command = pinned(Core::Server, sibling("blkring"));
    command.args(["serve", "null:?size=1G", "--socket"]).arg(socket);
    Server::start(command.arg("--vhost-user").arg(directory), socket)
}

pub(super) fn run(session: &mut Session) -> Result<()> {
    let socket = session.path("vhost.sock");
    let start = || start_daemon("null-co,size=1073741824", &socket);
    let daemon = is_installed(DAEMON).then(start).transpose()?;
    with_clients(&socket, |contenders| {
        let contenders = contenders.map(|each| each.needs(DAEMON));
        race(session, "vhost-user", &contenders)?;
        session.matrix("vhost-user", &contenders)
    })?;
    drop(daemon);

    // The daemon is slower than either client. This server is fast enough to tell them apart.
    let _server = start_ours(&socket, &session.path("vhost"))?;
    with_clients(&session.path("vhost/disk.sock"), |contenders| {
        race(session, "vhost-user to blkring serve", &contenders)
    })
}

fn with_clients(socket: &Path, work: impl FnOnce([Contender<'_>; 2]) -> Result<()>) -> Result<()> {
    let (uri, path) = (format!("vhost-user:{}", socket.display()), socket.to_string_lossy());
    let arguments = ["blkio-vhost-user", &path];
    work([blkring(&uri, &["--poll"], Core::Client), peer("libblkio", &arguments)])
}

fn race(session: &mut Session, path: &str, contenders: &[Contender<'_>]) -> Result<()> {
    for depth in [1, 32] {
        let race = session.race(path, &session.reads(depth), contenders)?;
        session.outpace(&race, "libblkio", 1.05);
    }
    Ok(())
}
