//! A layer that shows one range of a device, like a partition: `cargo run --example slice`.

use std::ops::Range;

use blkring::layer::{Io, Layer, LayerQueue};
use blkring::{Device, Error, ErrorKind, Limits, RequestError, Result};

#[derive(Clone)]
struct Slice(Range<u64>);

impl Layer for Slice {
    type Queue = Self;

    fn name(&self) -> &'static str {
        "slice"
    }

    fn adjust_limits(&self, limits: &mut Limits) {
        limits.capacity = self.0.end - self.0.start;
    }

    fn queue(&self, _depth: usize) -> Result<Self> {
        Ok(self.clone())
    }
}

impl LayerQueue for Slice {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        io.forward(0, self.0.start + io.command().offset)
    }
}

pub(crate) fn slice(device: Device, range: Range<u64>) -> Result<Device> {
    let is_aligned = range.start.is_multiple_of(device.limits().request_alignment.into());
    if range.is_empty() || range.end > device.capacity() || !is_aligned {
        return Err(Error::new(ErrorKind::InvalidInput, "misaligned or out-of-bounds range"));
    }
    Device::from_layer(Slice(range), vec![device])
}

fn main() -> Result<()> {
    let (disk, mut text) = (blkring::open("mem:?size=8M")?, [0; 5]);
    slice(disk.clone(), 1 << 20..2 << 20)?.write_at(0, b"hello")?;
    disk.read_at(1 << 20, &mut text)?;
    println!("{}", text.escape_ascii());
    Ok(())
}
