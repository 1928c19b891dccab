//! io_uring on a file, cached and with O_DIRECT.

use crate::Result;
use crate::candidate::{blkring, fio, peer};
use crate::process::Core;
use crate::session::Session;

pub(super) fn run(session: &mut Session) -> Result<()> {
    // The cached file fits in the CPU's cache, so that memory bandwidth is not the limit.
    measure(session, "io_uring, cached file", 8, false)?;
    measure(session, "io_uring, O_DIRECT", 256, true)
}

fn measure(session: &mut Session, name: &str, mebibytes: usize, direct: bool) -> Result<()> {
    let path = session.dense_file("file", mebibytes)?;
    let uri = format!("file:{path}?direct={direct}");
    let arguments =
        |library| [&[library, &*path][..], if direct { &["--direct"] } else { &[] }].concat();
    let (libblkio, bare) = (arguments("blkio-file"), arguments("bare"));
    let (file, direct_option) =
        (format!("--filename={path}"), format!("--direct={}", u8::from(direct)));
    let fio_options =
        ["--ioengine=io_uring", "--fixedbufs", "--registerfiles", &file, &direct_option];
    let candidates = [
        blkring(&uri, &[], Core::Client),
        peer("libblkio", &libblkio),
        peer("bare loop", &bare),
        fio(&fio_options),
    ];
    if !direct {
        let comparison = session.compare(name, &session.reads(1), &candidates)?;
        session.add_iops_target(&comparison, "libblkio", 1.15);
    }
    let comparison = session.compare(name, &session.reads(32), &candidates)?;
    session.add_iops_target(&comparison, "bare loop", 0.97);
    session.matrix(name, &candidates)
}
