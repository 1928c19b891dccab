//! A layer that keeps the same data on several devices, with a URI scheme of its own.
//!
//! `cargo run --example mirror -- 'mirror:?device=a.img&device=b.img'` overwrites their first bytes.
//!
//! A change goes to every device, and fails if any of them fails. Reads take turns among the
//! devices, and one that fails is retried on the next. Unlike real RAID 1, it records nothing about
//! a write that was interrupted, so the devices may differ after one.

#![forbid(unsafe_code)]

use blkring::layer::{Io, Layer, LayerQueue};
use blkring::{Device, Limits, Op, RequestError, Result, Uri};

struct Mirror {
    legs: usize,
}

impl Layer for Mirror {
    type Queue = MirrorQueue;

    fn name(&self) -> &'static str {
        "mirror"
    }

    fn adjust_limits(&self, limits: &mut Limits) {
        // The devices could return different data for a discarded range, and have different holes.
        (limits.max_discard, limits.extents) = (0, false);
    }

    fn queue(&self, depth: usize) -> Result<MirrorQueue> {
        Ok(MirrorQueue { legs: self.legs, next_leg: 0, reads: vec![Read::default(); depth] })
    }
}

struct MirrorQueue {
    legs: usize,
    next_leg: usize,
    /// The state of each read in flight, by [`Io::index`].
    reads: Vec<Read>,
}

#[derive(Clone, Copy, Default)]
struct Read {
    leg: usize,
    retries_left: usize,
}

impl LayerQueue for MirrorQueue {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        let command = io.command();
        if command.op != Op::Read {
            return (0..self.legs).try_for_each(|leg| io.forward(leg, command.offset));
        }
        let leg = self.next_leg;
        self.next_leg = (leg + 1) % self.legs;
        self.reads[io.index()] = Read { leg, retries_left: self.legs - 1 };
        io.forward(leg, command.offset)
    }

    fn finish(
        &mut self,
        io: &mut Io<'_>,
        result: Result<u64, RequestError>,
    ) -> Result<u64, RequestError> {
        let (command, read) = (io.command(), &mut self.reads[io.index()]);
        if result.is_ok() || command.op != Op::Read || read.retries_left == 0 || io.is_cancelled() {
            return result;
        }
        *read = Read { leg: (read.leg + 1) % self.legs, retries_left: read.retries_left - 1 };
        io.forward(read.leg, command.offset).map(|()| 0)
    }
}

pub(crate) fn mirror(devices: Vec<Device>) -> Result<Device> {
    Device::from_layer(Mirror { legs: devices.len() }, devices)
}

fn main() -> Result<()> {
    blkring::register_scheme("mirror", &["device"], |uri: &Uri| mirror(uri.open_devices()?))?;
    let uri = std::env::args_os().nth(1).unwrap_or("mirror:?device=mem:&device=mem:".into());
    let (device, mut text) = (blkring::open(uri)?, [0; 5]);
    device.write_at(0, b"hello")?;
    device.flush()?;
    device.read_at(0, &mut text)?;
    println!("{}", text.escape_ascii());
    Ok(())
}
