//! The `blkring` command. docs/cli.md is its manual.

mod commands;
mod devices;
mod failure;
mod identity;
mod image_format;
mod logger;
mod output;
mod signals;

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use clap::Parser;

use commands::Command;
use failure::{CommandResult, Failure};

const EPILOGUE: &str = "\
A URI is the path of a file or block device, or one of:
  file:PATH?direct=on      mem:?size=1G             null:?size=1G
  nvme-pci:0000:01:00.0    nvme-vfio-user:SOCKET    nvme-uring:/dev/ng0n1
  virtio-pci:0000:02:00.0  vhost-user:SOCKET        vhost-vdpa:/dev/vhost-vdpa-0
  stripe:?device=URI&device=URI&chunk=128k          crypt:?device=URI&key-file=FILE
  nbd://HOST/EXPORT        nbd+unix:///?socket=S    volume:NAME?pool=POOL
  nbds://HOST/EXPORT       nbds+unix:///?socket=S   rbd:POOL/IMAGE?conf=FILE
Every URI accepts read-only=on, and exclusive=off to use storage that is in use.
Quote a URI that contains ? or &.

A POOL is the URI of a formatted device, or one of:
  server:SOCKET            server://HOST:PORT       rbd:POOL?conf=FILE

Sizes are in bytes: 4096, 4k, 1.5G or 0x1000. Every unit is a power of 1024.
The exit status is 0 on success, 1 on failure, or 2 for a usage error.";

/// Inspect, benchmark, copy and manage block devices
#[derive(Parser)]
#[command(name = "blkring", version, after_help = EPILOGUE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    logger::install();
    run().map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run() -> CommandResult {
    let command = Cli::try_parse()?.command;
    let mut out = BufWriter::new(io::stdout().lock());
    let outcome = command.run(&mut out);
    let flushed = out.flush();
    outcome?;
    Ok(flushed?)
}
