//! Agrees on features (3.1.1), and turns the device's configuration into limits.

use core::mem::offset_of;

use blkring_core::{Domain, Error, ErrorKind, Limits, ZoneLimits};
use zerocopy::{FromZeros, IntoBytes};

use super::config::{Config, Info, MIN_QUEUE_SIZE};
use super::ring::Shape;
use super::spec::block::{self, SECTOR_SHIFT, model};
use super::spec::{Features, Status};
use super::transport::Transport;

const SECTOR_BYTES: u32 = 1 << SECTOR_SHIFT;
const MAX_BLOCK_BYTES: u32 = 1 << 16;

/// Accepted whenever they are offered.
const ESSENTIAL: Features = Features::VERSION_1
    .union(Features::ACCESS_PLATFORM)
    .union(Features::ORDER_PLATFORM)
    .union(Features::RO)
    .union(Features::BLK_SIZE)
    .union(Features::SIZE_MAX);

const fn broken(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Protocol, detail)
}

/// What driver and device have settled on. A reset must not change it, but for the capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Terms {
    pub info: Info,
    pub limits: Limits,
}

impl Terms {
    /// Takes a device that has been reset up to the point where its queues are enabled.
    pub(super) fn agree(
        transport: &impl Transport,
        config: &Config,
        domain: Domain,
    ) -> Result<Self, Error> {
        let features = agree_on_features(transport, config.features)?;
        let space = read_config(transport, config_bytes(features))?;
        let max_queues =
            if features.contains(Features::MQ) { space.num_queues.get().max(1) } else { 1 };
        let (queues, max_queue_size) = survey_queues(transport, config.queues.min(max_queues))?;
        let shape = Shape { size: config.queue_size.min(1 << max_queue_size.ilog2()), features };

        let mut limits = limits(features, &space)?;
        limits.domain = domain;
        limits.read_only |= config.read_only;
        // The header and the status take a descriptor each.
        let max_segments = config.max_segments.min(shape.max_chain() - 2);
        limits.max_segments = limits.max_segments.min(max_segments.into());
        let offset_blocks =
            if features.contains(Features::TOPOLOGY) { space.alignment_offset } else { 0 };
        let info = Info {
            features,
            queues,
            max_queues,
            queue_size: shape.size,
            max_queue_size,
            max_depth: shape.max_depth().min(blkring_core::MAX_DEPTH as u16),
            alignment_offset_bytes: u32::from(offset_blocks) * limits.request_alignment,
            serial: [0; _],
        };
        Ok(Self { info, limits: limits.checked()? })
    }

    pub(super) fn shape(&self) -> Shape {
        Shape { size: self.info.queue_size, features: self.info.features }
    }

    /// The status that precedes `DRIVER_OK`. A legacy device has no `FEATURES_OK`.
    pub(super) fn status(&self) -> Status {
        let mut status = Status::ACKNOWLEDGE | Status::DRIVER;
        status.set(Status::FEATURES_OK, self.info.features.contains(Features::VERSION_1));
        status
    }

    /// Whether queues that were made on these terms can go on under `new` ones.
    pub(super) fn still_hold(&self, new: &Self) -> bool {
        let mut new = *new;
        (new.limits.capacity, new.info.serial) = (self.limits.capacity, self.info.serial);
        if let (Some(new), Some(old)) = (&mut new.limits.zones, self.limits.zones) {
            (new.sequential_from, new.max_capacity) = (old.sequential_from, old.max_capacity);
        }
        *self == new
    }

    /// The device's size now.
    pub(super) fn read_capacity(&self, transport: &impl Transport) -> Result<u64, Error> {
        capacity(&read_config(transport, size_of::<u64>())?, self.limits.request_alignment)
    }
}

fn agree_on_features(transport: &impl Transport, wanted: Features) -> Result<Features, Error> {
    let found = Status::ACKNOWLEDGE | Status::DRIVER;
    transport.set_status(Status::ACKNOWLEDGE)?;
    transport.set_status(found)?;
    let mut features = transport.device_features()? & (wanted | ESSENTIAL) & Features::all();
    if !features.contains(Features::FLUSH) {
        features.remove(Features::CONFIG_WCE);
    }
    if transport.is_legacy() {
        if cfg!(target_endian = "big") {
            return Err(Error::new(
                ErrorKind::Unsupported,
                &"a legacy device needs a little-endian CPU",
            ));
        }
        features &= Features::from_bits_retain(u32::MAX.into());
        return transport.set_driver_features(features).map(|()| features);
    }
    if !features.contains(Features::VERSION_1) {
        let legacy = &"the device is legacy-only: it does not offer VIRTIO_F_VERSION_1";
        return Err(Error::new(ErrorKind::Unsupported, legacy));
    }
    transport.set_driver_features(features)?;
    transport.set_status(found | Status::FEATURES_OK)?;
    if !transport.status()?.contains(Status::FEATURES_OK) {
        let refused = &"the device refused the features that the driver accepted";
        return Err(Error::new(ErrorKind::Unsupported, refused));
    }
    Ok(features)
}

/// How much of the configuration exists. A device may refuse to be read beyond that.
fn config_bytes(features: Features) -> usize {
    let ends = [
        (Features::ZONED, size_of::<block::Config>()),
        (Features::WRITE_ZEROES, offset_of!(block::Config, write_zeroes_may_unmap)),
        (Features::DISCARD, offset_of!(block::Config, max_write_zeroes_sectors)),
        (Features::MQ, offset_of!(block::Config, max_discard_sectors)),
        (Features::TOPOLOGY, offset_of!(block::Config, writeback)),
        (Features::BLK_SIZE, offset_of!(block::Config, physical_block_exp)),
        (Features::SEG_MAX, offset_of!(block::Config, geometry)),
        (Features::SIZE_MAX, offset_of!(block::Config, seg_max)),
    ];
    let last = ends.into_iter().find(|(feature, _)| features.contains(*feature));
    last.map_or(offset_of!(block::Config, size_max), |(_, end)| end)
}

/// The first `len` bytes of the configuration, all from one moment (2.5.1).
pub(super) fn read_config(transport: &impl Transport, len: usize) -> Result<block::Config, Error> {
    const ATTEMPTS: usize = 16;
    let mut previous = None;
    for _ in 0..ATTEMPTS {
        let generation = transport.config_generation();
        let mut space = block::Config::new_zeroed();
        transport.read_config(&mut space.as_mut_bytes()[..len])?;
        let is_whole = if transport.is_legacy() {
            previous.replace(space) == Some(space)
        } else {
            transport.config_generation() == generation
        };
        if is_whole {
            return Ok(space);
        }
    }
    Err(broken(&"the device's configuration never stops changing"))
}

/// How many of the first `wanted` queues are usable, and the size that all of them allow.
fn survey_queues(transport: &impl Transport, wanted: u16) -> Result<(u16, u16), Error> {
    let (mut count, mut least) = (0, u16::MAX);
    while count < wanted {
        let size = transport.max_queue_size(count)?;
        if size < MIN_QUEUE_SIZE {
            break;
        }
        (count, least) = (count + 1, least.min(size));
    }
    if count == 0 {
        return Err(Error::new(
            ErrorKind::Unsupported,
            &"the device has no queue of at least 4 entries",
        ));
    }
    Ok((count, least))
}

fn capacity(space: &block::Config, block_bytes: u32) -> Result<u64, Error> {
    let bytes = space.capacity.get().checked_mul(SECTOR_BYTES.into());
    let bytes = bytes.filter(|bytes| i64::try_from(*bytes).is_ok());
    Ok(bytes.ok_or(broken(&"the device claims 8 EiB or more"))? & !u64::from(block_bytes - 1))
}

fn limits(features: Features, space: &block::Config) -> Result<Limits, Error> {
    // Devices give 0 for "no limit", whatever the specification says.
    let stated = |feature, value: u32| (features.contains(feature) && value != 0).then_some(value);
    let most_bytes = |feature, sectors| match features.contains(feature) {
        true => u64::from(stated(feature, sectors).unwrap_or(u32::MAX)) << SECTOR_SHIFT,
        false => 0,
    };
    let block = stated(Features::BLK_SIZE, space.blk_size.get()).unwrap_or(SECTOR_BYTES);
    if !block.is_power_of_two() || !(SECTOR_BYTES..=MAX_BLOCK_BYTES).contains(&block) {
        return Err(broken(&"the device's block size is not a power of two from 512 to 65536"));
    }
    let mut limits = Limits::new(capacity(space, block)?, block);
    limits.read_only = features.contains(Features::RO);
    // Not the `writeback` field: it can change, and qemu-storage-daemon caches while it says 0.
    limits.flush_needed = features.contains(Features::FLUSH);
    limits.max_segments = stated(Features::SEG_MAX, space.seg_max.get()).unwrap_or(1);
    if let Some(size_max) = stated(Features::SIZE_MAX, space.size_max.get()) {
        limits.max_segment_len = size_max.min(limits.max_segment_len);
    }
    limits.max_discard = most_bytes(Features::DISCARD, space.max_discard_sectors.get());
    limits.max_write_zeroes =
        most_bytes(Features::WRITE_ZEROES, space.max_write_zeroes_sectors.get());
    limits.discard_alignment = stated(Features::DISCARD, space.discard_sector_alignment.get())
        .and_then(|sectors| sectors.checked_mul(SECTOR_BYTES)?.checked_next_multiple_of(block))
        .unwrap_or(block);
    if features.contains(Features::TOPOLOGY) {
        let blocks = 1u32.checked_shl(space.physical_block_exp.into());
        limits.optimal_alignment =
            blocks.and_then(|blocks| blocks.checked_mul(block)).unwrap_or(block);
        limits.optimal_size = (space.opt_io_size.get().checked_mul(block))
            .filter(|bytes| bytes.is_multiple_of(limits.optimal_alignment))
            .unwrap_or(0);
    }
    if features.contains(Features::ZONED) {
        limits.zones = zone_limits(space, &limits)?;
    }
    if limits.zones.is_some_and(|zones| zones.host_managed) {
        // Neither is defined for a zone that must be written in order.
        (limits.max_discard, limits.max_write_zeroes) = (0, 0);
    }
    Ok(limits)
}

fn zone_limits(space: &block::Config, limits: &Limits) -> Result<Option<ZoneLimits>, Error> {
    match space.model {
        model::NONE => return Ok(None),
        model::HOST_MANAGED | model::HOST_AWARE => {}
        _ => {
            return Err(Error::new(
                ErrorKind::Unsupported,
                &"the device has an unknown zone model",
            ));
        }
    }
    let size = u64::from(space.zone_sectors.get()) << SECTOR_SHIFT;
    if size == 0 {
        return Err(broken(&"the device's zones have no size"));
    }
    let granularity = space.write_granularity.get().max(limits.request_alignment);
    let mut zones = ZoneLimits::new(size, limits.capacity.div_ceil(size), granularity);
    zones.host_managed = space.model == model::HOST_MANAGED;
    zones.max_open = space.max_open_zones.get();
    zones.max_active = space.max_active_zones.get();
    zones.max_append = space.max_append_sectors.get().saturating_mul(SECTOR_BYTES);
    Ok(Some(zones))
}
