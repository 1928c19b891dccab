//! `crypt:`, encryption in the format of dm-crypt's `aes-xts-plain64`.
//!
//! A read is decrypted in the caller's buffer. A write is encrypted in a bounce buffer, so the
//! caller's data never changes. There is no header on the device.

mod cipher;

use std::path::Path;
use std::sync::Arc;

use cipher::{Cipher, Direction};

use crate::layer::{Io, Layer, LayerQueue};
use crate::{
    Buffer, Context, Device, Error, ErrorKind, Limits, Op, Request, RequestError, Result, Uri,
    Value,
};

/// The URI keys of this layer.
pub(crate) const KEYS: &[&str] = &["device", "key-file", "sector-size"];

/// The size of a bounce buffer, and so of the largest transfer. The queue splits a larger one.
const BOUNCE_BYTES: u32 = 128 << 10;

#[derive(Clone)]
struct Crypt {
    cipher: Arc<Cipher>,
    sector_bytes: usize,
    /// The device beneath, from which bounce buffers are allocated.
    device: Device,
}

/// Opens the encrypted device on `devices`, which are those that the URI names.
pub(crate) fn open(uri: &Uri, devices: Vec<Device>) -> Result<Device> {
    let invalid = |message: &str| Err(Error::new(ErrorKind::InvalidInput, message));
    let [device] = &devices[..] else { return invalid("give exactly one device=URI") };
    let Some(key_file) = uri.get("key-file").map(Path::new) else {
        return invalid("no key is named; add key-file=FILE");
    };
    let sector_bytes = uri.value("sector-size", crate::parse_size)?.unwrap_or(512);
    if ![512, 1024, 2048, 4096].contains(&sector_bytes) {
        return invalid("sector-size: it must be 512, 1024, 2048 or 4096");
    }
    let size_bytes = device.capacity();
    if !size_bytes.is_multiple_of(sector_bytes) {
        return invalid(&format!(
            "the device has {size_bytes} bytes, which is not a whole number of {sector_bytes}-byte sectors"
        ));
    }
    let cipher = Cipher::from_key_file(key_file).context(key_file.display())?.into();
    let layer = Crypt { cipher, sector_bytes: sector_bytes as usize, device: device.clone() };
    Device::from_layer(layer, devices)
}

impl Layer for Crypt {
    type Queue = CryptQueue;

    fn name(&self) -> &'static str {
        "crypt"
    }

    fn adjust_limits(&self, limits: &mut Limits) {
        limits.request_alignment = limits.request_alignment.max(self.sector_bytes as u32);
        limits.optimal_alignment = limits.optimal_alignment.max(limits.request_alignment);
        // A sector is decrypted in place, so it must not span two buffers.
        limits.buffer_alignment = limits.buffer_alignment.max(self.sector_bytes as u32);
        limits.max_transfer = BOUNCE_BYTES;
        // Zeros on the device decrypt to noise, so the queue must write encrypted zeros.
        (limits.max_write_zeroes, limits.extents) = (0, false);
        // As in dm-crypt by default, because discards reveal which sectors are in use.
        limits.max_discard = 0;
    }

    fn queue(&self, depth: usize) -> Result<CryptQueue> {
        Ok(CryptQueue { crypt: self.clone(), free_buffers: Vec::with_capacity(depth) })
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        vec![
            ("cipher", "aes-xts-plain64".into()),
            ("key-bits", self.cipher.key_bits().into()),
            ("sector-size", self.sector_bytes.into()),
        ]
    }
}

struct CryptQueue {
    crypt: Crypt,
    /// Bounce buffers that are not in flight. They are allocated on demand, one for each write.
    free_buffers: Vec<Buffer>,
}

impl LayerQueue for CryptQueue {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        let (command, Crypt { cipher, sector_bytes, device }) = (io.command(), &self.crypt);
        if command.op != Op::Write {
            return io.forward(0, command.offset);
        }
        let mut bounce = match self.free_buffers.pop() {
            Some(buffer) => buffer,
            None => device.buffer(BOUNCE_BYTES as usize)?,
        };
        bounce.set_len(command.len as usize);
        let mut done = 0;
        for plaintext in io.bytes() {
            bounce[done..][..plaintext.len()].copy_from_slice(plaintext);
            done += plaintext.len();
        }
        cipher.apply(Direction::Encrypt, command.offset, &mut bounce, *sector_bytes);
        io.submit(0, Request::write(command.offset, bounce).flags(command.flags))
    }

    fn finish(
        &mut self,
        io: &mut Io<'_>,
        result: Result<u64, RequestError>,
    ) -> Result<u64, RequestError> {
        self.free_buffers.extend(io.take_buffer());
        let (command, Crypt { cipher, sector_bytes, .. }) = (io.command(), &self.crypt);
        if command.op == Op::Read && result.is_ok() {
            let mut offset = command.offset;
            for sectors in io.bytes_mut() {
                cipher.apply(Direction::Decrypt, offset, sectors, *sector_bytes);
                offset += sectors.len() as u64;
            }
        }
        result
    }
}
