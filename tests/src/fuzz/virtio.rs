//! Fuzzes the virtio-blk driver with a device that corrupts its configuration space, its rings, its
//! statuses and its zone reports.
#![allow(unsafe_code, reason = "starts the driver on the device model")]

use blkring::Buffer;
use blkring_core::Slot;
use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{self, Config};

use super::traffic::{self, Clock, Device, FastClockHal};
use super::{Input, MessageKind, Mutator};
use crate::virtio_model::{Fault, Geometry, HeapHal, Model, ZoneGeometry, feature};

const ZONE_BYTES: u64 = 16 << 10;
const NEEDS_RESET: u8 = 64;

struct Target {
    model: Model,
    hal: HeapHal,
}

pub(super) fn run(bytes: &[u8]) -> usize {
    let input = &mut Input(bytes);
    let message_kinds = [MessageKind::Setup, MessageKind::Traffic, MessageKind::Report];
    let (mutator, model) = (Mutator::little_endian(input, &message_kinds), model(input));
    model.lock().disk.mutator = mutator;
    let target = Target { model, hal: HeapHal::default() };
    let successes = drive(&target, input);
    target.hal.assert_no_leak();
    successes
}

fn drive(target: &Target, input: &mut Input<'_>) -> usize {
    let mut config = Config::default();
    (config.queue_size, config.queues) = (input.pick(&[16, 4, 64]), input.pick(&[1, 2]));
    config.timeout = Clock::TIMEOUT;
    let hal = FastClockHal::new(target.hal.clone());
    // SAFETY: the model treats DMA addresses as pointers in this process, which is what the HAL
    // provides, and no other driver has the model.
    let device = unsafe { virtio::Device::new(target.model.clone(), hal, config) };
    let Ok(device) = device else { return 0 };
    _ = (device.write_cache(), device.info().serial());
    let mut slots = [const { Slot::new() }; 8];
    let queue = device.queue(&mut slots[..input.pick(&[8, 1, 3])]);
    queue.map_or(0, |mut queue| traffic::run(&mut queue, target, input))
}

/// Builds the model. It would panic at a request beyond its limits, which a corrupted configuration
/// can cause. So it gets no real limits, and only reports some in its configuration space.
fn model(input: &mut Input<'_>) -> Model {
    use feature::*;
    let zone_geometry = ZoneGeometry {
        size: ZONE_BYTES,
        capacity: input.pick(&[ZONE_BYTES, ZONE_BYTES / 2]),
        conventional: input.pick(&[0, 2]),
        max_open: input.pick(&[0, 2]),
        max_active: input.pick(&[0, 3]),
        max_append: 8 << 10,
    };
    let optional = [SIZE_MAX, SEG_MAX, BLK_SIZE, FLUSH, TOPOLOGY, CONFIG_WCE, MQ, DISCARD];
    let optional = optional.into_iter().chain([WRITE_ZEROES, INDIRECT, EVENT_IDX, PACKED]);
    let model = Model::new(Geometry {
        features: optional.filter(|_| !input.one_in(3)).fold(VERSION_1, |all, bit| all | bit),
        capacity: input.pick(&[10 * ZONE_BYTES, 70 * ZONE_BYTES - 4096]),
        size_max: u32::MAX,
        seg_max: u32::MAX,
        max_range_bytes: u32::MAX,
        max_queue_size: input.pick(&[1024, 8]),
        zone_geometry: input.one_in(2).then_some(zone_geometry),
        ..Geometry::default()
    });
    let (size_max, seg_max, block) = (8, 12, 20);
    let claims = [(size_max, [64 << 10, 4096]), (seg_max, [30, 1]), (block, [512_u32, 4096])];
    let patches = claims.map(|(at, values)| (at, input.pick(&values).to_le_bytes().to_vec()));
    model.lock().disk.config_patches.extend(patches);
    model
}

impl Device for Target {
    fn buffer(&self, len: usize) -> Buffer {
        self.hal.alloc(len, 4096).unwrap()
    }

    fn disturb(&self, input: &mut Input<'_>) {
        let mut state = self.model.lock();
        let (choice, value) = (input.below(8), input.number(2));
        match choice {
            0 => state.faults.push_back(Fault::Status(value as u8 % 8)),
            1 => state.faults.push_back(Fault::Length(value as u32)),
            2 => state.faults.push_back(Fault::NoStatus),
            3 => state.completes_in_reverse ^= true,
            4 => state.is_stalled ^= true,
            5 => state.has_unstable_generation ^= true,
            6 => state.generation += 1,
            _ if state.status != 0 => state.status |= NEEDS_RESET,
            _ => {}
        }
    }
}
