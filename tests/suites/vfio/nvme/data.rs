//! Data transfers: conformance, PRPs and SGLs, and what reaches the image on the host.

use blkring::nvme::Controller;
use blkring::{Flags, Request};
use blkring_tests::allocations;
use blkring_tests::conformance::{
    self, Waiting, assert_holds, assert_same, buffer_with, outcome, pattern,
};
use blkring_tests::guest::Image;

use super::{DISK_BYTES, MAIN, SMALL, Trace};
use crate::open;

const MIB: usize = 1 << 20;

fn run_conformance(address: &str, keys: &str, block_bytes: u32) {
    let mut trace = Trace::start();
    let device = open(address, keys);
    assert_eq!((device.capacity(), device.limits().request_alignment), (DISK_BYTES, block_bytes));
    conformance::run(&device);
    trace.events();
}

pub(super) fn conforms_with_512_byte_blocks_and_sgls() {
    run_conformance(MAIN, "", 512);
}

pub(super) fn conforms_with_4096_byte_blocks_and_prps() {
    run_conformance(MAIN, "?nsid=2&sgl=off&shadow-doorbells=off", 4096);
    conformance::read_only(&open(MAIN, "?nsid=2&read-only=on"));
}

pub(super) fn conforms_on_a_small_controller() {
    run_conformance(SMALL, "?sgl=off", 512);
    assert_eq!(open(SMALL, "").limits().max_transfer, 16 << 10);
}

/// The lengths are close to those at which a second PRP entry, a PRP list and a second list page
/// become necessary.
pub(super) fn long_transfers_use_prps_or_sgls_as_asked() {
    for (keys, uses_sgls) in [("?sgl=off", false), ("?sgl=on", true)] {
        let mut trace = Trace::start();
        let device = open(MAIN, keys);
        let mut queue = device.poll_queue(4).unwrap();
        for len in [4096, 8192, 8704, 2 * MIB, 2 * MIB + 4096, 3 * MIB] {
            for page_offset in [0, 3584] {
                let data = pattern((len + page_offset) as u64, len);
                let mut buffer = device.buffer(page_offset + len).unwrap().split_off(page_offset);
                buffer.copy_from_slice(&data);
                let mut buffer = queue.execute(Request::write(512, buffer)).unwrap().into_buffer();
                buffer.as_mut().unwrap().fill(0);
                let read = queue.execute(Request::read(512, buffer.unwrap())).unwrap();
                read.result.unwrap();
                assert_same(
                    read.bytes().unwrap(),
                    &data,
                    format_args!("{keys}, {len} at {page_offset}"),
                );
            }
        }
        assert_eq!(trace.events().contains("pci_nvme_map_sgl"), uses_sgls);
    }
}

pub(super) fn prepare_host_checked_image(image: &Image) {
    image.write(0, &pattern(100, DISK_BYTES as usize));
}

/// Reading back through the driver would not reveal an offset error that affects reads and writes
/// alike, so the host checks the image afterwards.
pub(super) fn writes_reach_the_hosts_image() {
    let device = open(MAIN, "?nsid=7");
    assert_holds(&device, 0, &pattern(100, DISK_BYTES as usize));
    let mut queue = device.queue(4).unwrap();
    for (waiting, index) in Waiting::ALL.into_iter().zip(0..) {
        let buffer = buffer_with(&device, &pattern(index, 100 << 10));
        queue.submit(Request::write(index << 18 | 512, buffer).flags(Flags::FUA)).unwrap();
        waiting.next(&mut queue).result.unwrap();
    }
    let mut list = device.buffer_list(3).unwrap();
    for part in pattern(3, 4608).chunks(1536) {
        list.push(buffer_with(&device, part)).unwrap();
    }
    outcome(&mut queue, Request::write_vectored(1 << 20, list)).unwrap();
    outcome(&mut queue, Request::write_zeroes((2 << 20) + 512, 5120)).unwrap();
    outcome(&mut queue, Request::discard(4 << 20, 2 << 20)).unwrap();
    device.write_at(DISK_BYTES - 3, b"end").unwrap();
    let mut trace = Trace::start();
    device.flush().unwrap();
    assert!(trace.events().contains("pci_nvme_flush_ns nsid 0x7"));
}

pub(super) fn verify_host_checked_image(image: &Image) {
    let mut expected = pattern(100, DISK_BYTES as usize);
    let mut put = |at: usize, bytes: &[u8]| expected[at..][..bytes.len()].copy_from_slice(bytes);
    (0..3).for_each(|index| put(index << 18 | 512, &pattern(index as u64, 100 << 10)));
    put(MIB, &pattern(3, 4608));
    put(2 * MIB + 512, &[0; 5120]);
    put(4 * MIB, &vec![0; 2 * MIB]);
    put(DISK_BYTES as usize - 3, b"end");
    assert_same(&image.read(0, DISK_BYTES as usize), &expected, "the host's image");
    assert!(image.allocated_bytes() < DISK_BYTES - MIB as u64, "the discard left no hole");
}

pub(super) fn devices_and_namespaces_run_concurrently() {
    let first = open(MAIN, "");
    let second = Controller::of(&first).unwrap().open(2).unwrap();
    let devices = [first, second, open(SMALL, "")];
    std::thread::scope(|scope| {
        for (device, seed) in devices.iter().zip(20..) {
            scope.spawn(move || conformance::random_comparison(device, seed, 100));
        }
    });
}

pub(super) fn the_data_path_does_not_allocate() {
    let device = open(MAIN, "");
    let mut queue = device.poll_queue(8).unwrap();
    let mut buffers = device.buffers(8, 32 << 10).unwrap();
    let allocations = allocations::during(|| {
        buffers.drain(..).for_each(|buffer| queue.submit(Request::read(0, buffer)).unwrap());
        for _ in 0..500 {
            let completion = Waiting::Poll.next(&mut queue);
            completion.result.unwrap();
            queue.submit(Request::read(4096, completion.into_buffer().unwrap())).unwrap();
        }
    });
    assert_eq!(allocations, 0);
}
