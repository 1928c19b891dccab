//! Typed NVMe requests with arbitrary arguments, for the NVMe fuzz target.

use blkring_core::Queue;
use blkring_core::driver::Driver;
use blkring_drivers::nvme::{Checks, Namespace, request};

use super::Input;
use super::traffic::Device;

/// Runs a few requests, and parses whatever comes back. Any of them may fail.
pub(super) fn run<D: Driver>(
    queue: &mut Queue<'_, D>,
    namespace: &Namespace,
    device: &impl Device,
    input: &mut Input<'_>,
) {
    let format = namespace.block_format();
    let block = u64::from(format.block_bytes);
    for _ in 0..4 {
        let offset = input.pick(&[0, 0, block, 100, u64::MAX - (block - 1)]);
        let len = input.pick(&[format.buffer_bytes(2), block as usize, 16, 0, 70]);
        let ranges = [block..2 * block, offset..offset.wrapping_add(len as u64)];
        let (ranges, mut buffer) = (&ranges[..input.pick(&[1, 2, 0])], device.buffer(len + 1));
        buffer.set_len(len);
        let request = match input.below(8) {
            0 => request::compare(offset, buffer),
            1 => request::verify(offset, len as u64),
            2 => request::copy(ranges, offset, buffer),
            3 => request::discard(ranges, buffer),
            4 => request::write_placed(offset, buffer, 1),
            5 => request::placement_status(buffer),
            6 => request::read_with_metadata(offset, buffer, Checks::NONE),
            _ => request::write_with_metadata(offset, buffer, Checks::STANDARD),
        };
        let completion = queue.execute(request).expect("the queue is idle");
        let bytes = completion.bytes().unwrap_or_default();
        assert!(request::placements(bytes).count() * 32 <= bytes.len());
        _ = format.check(offset, bytes, Checks::STANDARD);
    }
}
