//! virtio-blk over vhost-user, on qemu-storage-daemon's null device.

use std::path::Path;

use crate::Result;
use crate::contender::{blkring, peer};
use crate::process::{Core, Server, is_installed, pinned};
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

pub(super) fn run(session: &mut Session) -> Result<()> {
    let socket = session.path("vhost.sock");
    let _server = is_installed(DAEMON)
        .then(|| start_daemon("null-co,size=1073741824", &socket))
        .transpose()?;
    let (uri, path) = (format!("vhost-user:{}", socket.display()), socket.to_string_lossy());
    let arguments = ["blkio-vhost-user", &path];
    let contenders = [blkring(&uri, &["--poll"], Core::Client), peer("libblkio", &arguments)]
        .map(|each| each.needs(DAEMON));
    for depth in [1, 32] {
        let race = session.race("vhost-user", &session.reads(depth), &contenders)?;
        session.outpace(&race, "libblkio", 1.05);
    }
    session.matrix("vhost-user", &contenders)
}
