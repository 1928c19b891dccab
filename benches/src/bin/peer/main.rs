//! Runs one workload through a library that has no benchmark program of its own. Every library gets
//! the same loop, and the output has the JSON format of `blkring bench --json`.

mod bare;
mod libblkio;
mod libnbd;
mod meter;
mod rados;

use blkring_benches::Result;
use blkring_benches::workload::Workload;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Library {
    /// The io-uring crate with nothing on top.
    Bare,
    /// The blkio crate's io_uring driver.
    BlkioFile,
    /// The blkio crate's vhost-user driver, with a poll queue.
    BlkioVhostUser,
    /// The system's libnbd.
    Libnbd,
    /// blkring's queue for Ceph objects, which `blkring bench` cannot drive.
    Rados,
}

#[derive(Parser)]
struct Options {
    library: Library,
    /// A file, a socket, an NBD URI or a Ceph configuration.
    target: String,
    /// Open the file with O_DIRECT.
    #[arg(long)]
    direct: bool,
    #[command(flatten)]
    workload: Workload,
}

fn main() -> Result<()> {
    let Options { library, target, direct, workload } = Options::parse();
    let summary = match library {
        Library::Bare => bare::run(&target, direct, &workload),
        Library::BlkioFile => libblkio::run("io_uring", &target, direct, &workload),
        Library::BlkioVhostUser => {
            libblkio::run("virtio-blk-vhost-user", &target, false, &workload)
        }
        Library::Libnbd => libnbd::run(&target, &workload),
        Library::Rados => rados::run(&target, &workload),
    };
    println!("{}", summary?);
    Ok(())
}
