//! `stripe:`, RAID 0 with the layout of Linux's dm-stripe.
//!
//! Chunk `i` of the stripe is chunk `i / n` of device `i % n`. There is no metadata on the devices.

use crate::layer::{Io, Layer, LayerQueue};
use crate::{Device, Error, ErrorKind, Limits, Op, RequestError, Result, Uri, Value};

/// The URI keys of this layer.
pub(crate) const KEYS: &[&str] = &["device", "chunk"];

const DEFAULT_CHUNK_BYTES: u64 = 128 << 10;
const MAX_CHUNK_BYTES: u64 = 1 << 30;
/// The most chunks in one transfer, which bounds the work of starting it. The queue splits the rest.
const MAX_CHUNKS: u64 = 256;

#[derive(Clone, Copy)]
struct Stripe {
    chunk_bytes: u64,
    /// The number of devices.
    width: u64,
    /// The size of each device, of which only whole chunks are used.
    device_bytes: u64,
}

/// Opens the stripe of `devices`, which are those that the URI names.
pub(crate) fn open(uri: &Uri, devices: Vec<Device>) -> Result<Device> {
    let invalid = |message: String| Err(Error::new(ErrorKind::InvalidInput, message));
    let chunk_bytes = uri.value("chunk", crate::parse_size)?.unwrap_or(DEFAULT_CHUNK_BYTES);
    let [first, _, ..] = &devices[..] else {
        return invalid("a stripe needs at least two devices; give device=URI for each".into());
    };
    let device_bytes = first.capacity();
    for (limits, number) in devices.iter().map(Device::limits).zip(1..) {
        let block_bytes = limits.request_alignment.max(limits.buffer_alignment).max(512);
        if limits.capacity != device_bytes {
            let other = limits.capacity;
            return invalid(format!(
                "the devices differ in size: device 1 has {device_bytes} bytes, and device {number} has {other}"
            ));
        }
        if chunk_bytes == 0 || !chunk_bytes.is_multiple_of(block_bytes.into()) {
            return invalid(format!(
                "chunk: it must be a positive multiple of {block_bytes}, the block size of device {number}"
            ));
        }
    }
    if chunk_bytes > device_bytes.min(MAX_CHUNK_BYTES) {
        return invalid(format!(
            "chunk: it must be at most 1 GiB, and fit in {device_bytes} bytes"
        ));
    }
    Device::from_layer(Stripe { chunk_bytes, width: devices.len() as u64, device_bytes }, devices)
}

impl Stripe {
    /// How many of the stripe's bytes before `offset` are on `device`. That is the offset on that
    /// device of its first byte from `offset` on.
    fn device_offset(&self, device: u64, offset: u64) -> u64 {
        let row_bytes = self.chunk_bytes * self.width;
        let in_row = (offset % row_bytes).saturating_sub(device * self.chunk_bytes);
        offset / row_bytes * self.chunk_bytes + in_row.min(self.chunk_bytes)
    }

    /// Forwards the request's bytes from `done` to the end of their chunk, and returns that end.
    #[inline(always)]
    fn forward_chunk(&self, io: &mut Io<'_>, done: u64) -> Result<u64, RequestError> {
        let command = io.command();
        let offset = command.offset + done;
        let (chunk, within) = (offset / self.chunk_bytes, offset % self.chunk_bytes);
        let end = command.len.min(done + self.chunk_bytes - within);
        let target = chunk / self.width * self.chunk_bytes + within;
        io.forward_range((chunk % self.width) as usize, target, done..end).map(|()| end)
    }
}

impl Layer for Stripe {
    type Queue = Self;

    fn name(&self) -> &'static str {
        "stripe"
    }

    fn adjust_limits(&self, limits: &mut Limits) {
        let used_bytes = self.device_bytes - self.device_bytes % self.chunk_bytes;
        limits.capacity = used_bytes.saturating_mul(self.width);
        limits.max_transfer =
            (self.chunk_bytes * MAX_CHUNKS).min(limits.max_transfer.into()) as u32;
        limits.optimal_size = u32::try_from(self.chunk_bytes * self.width).unwrap_or(0);
    }

    fn queue(&self, _: usize) -> Result<Self> {
        Ok(*self)
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        vec![
            ("devices", self.width.into()),
            ("chunk", self.chunk_bytes.into()),
            ("unused-bytes-per-device", (self.device_bytes % self.chunk_bytes).into()),
        ]
    }
}

impl LayerQueue for Stripe {
    // Inlining this and the first chunk of a transfer keeps `io` in registers.
    #[inline(always)]
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        let command = io.command();
        match command.op {
            Op::Read | Op::Write => {
                let mut done = self.forward_chunk(io, 0)?;
                while done < command.len {
                    done = self.forward_chunk(io, done)?;
                }
                Ok(())
            }
            // The answer to an extents request may end early.
            Op::Extents => self.forward_chunk(io, 0).map(drop),
            // These have no data, and a device's share of their range is contiguous on it.
            Op::Flush | Op::Discard | Op::WriteZeroes | Op::Prefetch => {
                for device in 0..self.width {
                    let start = self.device_offset(device, command.offset);
                    let len = self.device_offset(device, command.offset + command.len) - start;
                    if len != 0 || command.op == Op::Flush {
                        io.forward_range(device as usize, start, 0..len)?;
                    }
                }
                Ok(())
            }
            _ => Err(ErrorKind::Unsupported.into()),
        }
    }
}
