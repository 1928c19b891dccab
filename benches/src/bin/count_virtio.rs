//! `count_virtio DRIVER N [read|write|append]` runs N transfers of 4 KiB on the virtio-blk model,
//! for counting instructions. Reads, the default, go to random offsets.
//!
//! `split` and `packed` run at depth 32, and `split-direct` and `packed-direct` do so without
//! indirect tables. `virtio-drivers` is that crate's `VirtIOBlk`, which is measured only for reads.
//! Its ring has 16 descriptors, and so holds five requests without indirect tables.
//!
//! All the model's work is inside `device_work`. The cost of one I/O is the difference between
//! two runs under callgrind, less that function, divided by the difference in N.
#![allow(
    unsafe_code,
    reason = "starts both drivers on the device model, and implements the HAL of virtio-drivers"
)]

use std::alloc::{Layout, alloc_zeroed};
use std::process::ExitCode;
use std::ptr::NonNull;

use blkring_benches::Result;
use blkring_core::{Buffer, Request, Slot};
use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{Config, Device, Features};
use blkring_tests::virtio_model::{Geometry, HeapHal, Model, ZoneGeometry, feature};
use virtio_drivers::device::blk::{BlkReq, BlkResp, VirtIOBlk};
use virtio_drivers::{BufferDirection, PAGE_SIZE, PhysAddr};

const DEPTH: usize = 32;
const BLOCK_BYTES: u64 = 4096;
const BLOCKS: u64 = 1 << 18;

const ONE_ZONE: ZoneGeometry = ZoneGeometry {
    size: BLOCKS * BLOCK_BYTES,
    capacity: BLOCKS * BLOCK_BYTES,
    conventional: 0,
    max_open: 0,
    max_active: 0,
    max_append: BLOCK_BYTES as u32,
};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let argument = |index| arguments.get(index).map(String::as_str);
    let declined = match argument(0) {
        Some("split") => Some(Features::RING_PACKED),
        Some("packed") => Some(Features::empty()),
        Some("split-direct") => Some(Features::RING_PACKED | Features::INDIRECT_DESC),
        Some("packed-direct") => Some(Features::INDIRECT_DESC),
        _ => None,
    };
    let count = argument(1).and_then(|count| count.parse().ok());
    // The generator is kept to a few instructions, because they are counted too.
    let mut state = 1u64;
    let mut random_offset = move || {
        state = state.wrapping_mul(0xd134_2543_de82_ef95);
        (state >> (u64::BITS - BLOCKS.ilog2())) * BLOCK_BYTES
    };
    let outcome = match (declined, count, argument(2).unwrap_or("read")) {
        (Some(declined), Some(count), "read") => {
            run(declined, count, None, |buffer| Request::read(random_offset(), buffer))
        }
        (Some(declined), Some(count), "write") => {
            run(declined, count, None, |buffer| Request::write(0, buffer))
        }
        (Some(declined), Some(count @ ..=BLOCKS), "append") => {
            run(declined, count, Some(ONE_ZONE), |buffer| Request::append(0, buffer))
        }
        (None, Some(count), "read") if argument(0) == Some("virtio-drivers") => {
            run_virtio_drivers(count, random_offset)
        }
        _ => {
            eprintln!("usage: count_virtio split|packed[-direct] N [read|write|append]");
            eprintln!("       count_virtio virtio-drivers N");
            return ExitCode::from(2);
        }
    };
    outcome
        .map_err(|error| eprintln!("count_virtio: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn geometry(zone_geometry: Option<ZoneGeometry>) -> Geometry {
    Geometry { capacity: BLOCKS * BLOCK_BYTES, zone_geometry, is_null: true, ..Default::default() }
}

#[inline(never)]
fn run(
    declined: Features,
    count: u64,
    zone_geometry: Option<ZoneGeometry>,
    mut request: impl FnMut(Buffer) -> Request,
) -> Result<()> {
    let (model, hal, mut config) =
        (Model::new(geometry(zone_geometry)), HeapHal::default(), Config::default());
    config.features -= declined;
    // SAFETY: the model treats DMA addresses as pointers in this process, which is what the HAL
    // provides, and no other driver has the model.
    let device = unsafe { Device::new(model.clone(), hal.clone(), config) }?;
    model.set_manual_processing();
    let before = model.lock().observed.requests;
    let mut slots = [const { Slot::new() }; DEPTH];
    let mut queue = device.queue(&mut slots)?;

    for _ in 0..count.min(DEPTH as u64) {
        queue
            .submit(request(hal.alloc(BLOCK_BYTES as usize, 4096)?))
            .map_err(blkring_core::Error::from)?;
    }
    let mut unsent = count.saturating_sub(DEPTH as u64);
    while queue.outstanding() > 0 {
        queue.poll();
        while let Some(completion) = queue.pop() {
            completion.result?;
            if unsent > 0
                && let Some(buffer) = completion.into_buffer()
            {
                unsent -= 1;
                queue.submit(request(buffer)).map_err(blkring_core::Error::from)?;
            }
        }
        device_work(&model);
    }
    assert_eq!(model.lock().observed.requests - before, count);
    Ok(())
}

/// The memory that the caller of `VirtIOBlk` must keep alive for each request.
struct BlkRequest {
    header: BlkReq,
    data: Box<[u8]>,
    status: BlkResp,
}

#[inline(never)]
fn run_virtio_drivers(count: u64, mut random_offset: impl FnMut() -> u64) -> Result<()> {
    let mut direct = geometry(None);
    direct.features &= !feature::INDIRECT;
    let model = Model::new(direct);
    model.set_manual_processing();
    let mut disk = VirtIOBlk::<IdentityHal, _>::new(model.clone())?;
    let new_request = |_| BlkRequest {
        header: BlkReq::default(),
        data: vec![0; BLOCK_BYTES as usize].into(),
        status: BlkResp::default(),
    };
    let mut requests: Vec<_> = (0..disk.virt_queue_size() / 3).map(new_request).collect();
    let mut owners = vec![0; disk.virt_queue_size().into()];
    let mut idle: Vec<_> = (0..requests.len()).collect();

    let mut unsent = count;
    while unsent > 0 || idle.len() < requests.len() {
        while unsent > 0
            && let Some(index) = idle.pop()
        {
            let BlkRequest { header, data, status } = &mut requests[index];
            // SAFETY: the header, data and status are not accessed again until the request has
            // completed.
            let token = unsafe {
                disk.read_blocks_nb(random_offset() as usize / 512, header, data, status)?
            };
            (owners[usize::from(token)], unsent) = (index, unsent - 1);
        }
        device_work(&model);
        while let Some(token) = disk.peek_used() {
            let index = owners[usize::from(token)];
            let BlkRequest { header, data, status } = &mut requests[index];
            // SAFETY: these are the buffers that were passed to the call that returned `token`.
            unsafe { disk.complete_read_blocks(token, header, data, status)? };
            idle.push(index);
        }
    }
    assert_eq!(model.lock().observed.requests, count);
    Ok(())
}

/// A HAL whose DMA addresses are virtual addresses. It never frees memory.
struct IdentityHal;

// SAFETY: the pages are newly allocated, aligned and zeroed, and the model treats DMA addresses as
// pointers.
unsafe impl virtio_drivers::Hal for IdentityHal {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        let layout =
            Layout::from_size_align(pages.max(1) * PAGE_SIZE, PAGE_SIZE).expect("a few pages");
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc_zeroed(layout) }).expect("a few pages");
        (start.as_ptr() as PhysAddr, start)
    }

    unsafe fn dma_dealloc(_: PhysAddr, _: NonNull<u8>, _: usize) -> i32 {
        0
    }

    unsafe fn mmio_phys_to_virt(_: PhysAddr, _: usize) -> NonNull<u8> {
        unreachable!("the model has no registers")
    }

    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        buffer.cast::<u8>().as_ptr() as PhysAddr
    }

    unsafe fn unshare(_: PhysAddr, _: NonNull<[u8]>, _: BufferDirection) {}
}

#[inline(never)]
fn device_work(model: &Model) {
    model.process_queues();
}
