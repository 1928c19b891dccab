//! Reads the device's configuration space (section 5.2.4), and converts it to [`Limits`].

use blkring_core::{Error, ErrorKind, Limits, ZoneLimits};
use zerocopy::{FromZeros, IntoBytes};

use super::spec::Features;
use super::spec::block::{self, SECTOR_BYTES, SECTOR_SHIFT, model};
use super::transport::Transport;
use super::zones::HAS_ZONES;

const MAX_BLOCK_BYTES: u32 = 1 << 16;

/// QEMU's `VIRTQUEUE_MAX_SIZE`: the most pieces of contiguous memory that it maps for one request.
const MAX_MAPPED_PIECES: u32 = 1024;
/// The most pieces that a request's header, its status and the header of a zone report take.
const OVERHEAD_PIECES: u32 = 4;
/// The smallest page of an IOMMU.
const IOMMU_PAGE_BYTES: u32 = 4096;

const fn protocol_error(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Protocol, detail)
}

/// Reads a consistent snapshot of the capacity and of the fields that depend on `features`. A
/// legacy device has no generation counter, so it is read until two reads agree (section 2.5).
pub(super) fn read_config(
    transport: &impl Transport,
    features: Features,
) -> Result<block::Config, Error> {
    const ATTEMPTS: usize = 16;
    // A device may refuse to be read beyond its last field.
    let len = block::config_fields(features).last().map_or(0, |field| field.end);
    let mut previous = None;
    for _ in 0..ATTEMPTS {
        let generation = transport.config_generation();
        let mut space = block::Config::new_zeroed();
        transport.read_config(features, &mut space.as_mut_bytes()[..len])?;
        let is_consistent = if transport.is_legacy() {
            previous.replace(space) == Some(space)
        } else {
            transport.config_generation() == generation
        };
        if is_consistent {
            return Ok(space);
        }
    }
    Err(protocol_error(&"the device's configuration changed during each of 16 attempts to read it"))
}

pub(super) fn capacity(space: &block::Config, block_bytes: u32) -> Result<u64, Error> {
    let bytes = space.capacity.get().checked_mul(SECTOR_BYTES.into());
    let bytes = bytes.filter(|bytes| i64::try_from(*bytes).is_ok());
    Ok(bytes.ok_or(protocol_error(&"the device reports a capacity of 8 EiB or more"))?
        & !u64::from(block_bytes - 1))
}

pub(super) fn limits(features: Features, space: &block::Config) -> Result<Limits, Error> {
    // Real devices report 0 to mean "no limit", even where the specification does not allow it.
    let reported =
        |feature, value: u32| (features.contains(feature) && value != 0).then_some(value);
    let max_bytes = |feature, sectors| match features.contains(feature) {
        true => u64::from(reported(feature, sectors).unwrap_or(u32::MAX)) << SECTOR_SHIFT,
        false => 0,
    };
    let block = reported(Features::BLK_SIZE, space.blk_size.get()).unwrap_or(SECTOR_BYTES);
    if !block.is_power_of_two() || !(SECTOR_BYTES..=MAX_BLOCK_BYTES).contains(&block) {
        return Err(protocol_error(
            &"the device's block size is not a power of two from 512 to 65536",
        ));
    }
    let mut limits = Limits::new(capacity(space, block)?, block);
    limits.read_only = features.contains(Features::RO);
    // This ignores the `writeback` field, because that can change at run time, and because
    // qemu-storage-daemon caches writes even while it reports 0 there.
    limits.flush_needed = features.contains(Features::FLUSH);
    limits.max_segments = reported(Features::SEG_MAX, space.seg_max.get()).unwrap_or(1);
    if let Some(size_max) = reported(Features::SIZE_MAX, space.size_max.get()) {
        limits.max_segment_len = size_max.min(limits.max_segment_len);
    }
    limits.max_discard = max_bytes(Features::DISCARD, space.max_discard_sectors.get());
    limits.max_write_zeroes =
        max_bytes(Features::WRITE_ZEROES, space.max_write_zeroes_sectors.get());
    limits.discard_alignment = reported(Features::DISCARD, space.discard_sector_alignment.get())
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
    if HAS_ZONES && features.contains(Features::ZONED) {
        limits.zones = zone_limits(space, &limits)?;
    }
    if limits.zones.is_some_and(|zones| zones.host_managed) {
        // Discard and write zeroes are not defined for zones that must be written sequentially.
        (limits.max_discard, limits.max_write_zeroes) = (0, 0);
    }
    Ok(limits)
}

/// Lowers the limits of a device behind an IOMMU to what QEMU can map. There, each page of a segment
/// may become a piece of its own, and QEMU stops the whole device if a request has too many. It does
/// not announce this limit.
pub(super) fn limit_mapped_pieces(limits: &mut Limits) {
    // A segment can add two partial pages. This leaves at least half of the pieces for whole pages.
    limits.max_segments = limits.max_segments.min((MAX_MAPPED_PIECES / 2 - OVERHEAD_PIECES) / 2);
    let whole_pages = MAX_MAPPED_PIECES - OVERHEAD_PIECES - 2 * limits.max_segments;
    // Whole MiB keep the pieces of a split request aligned.
    let max_bytes = (whole_pages * IOMMU_PAGE_BYTES) >> 20 << 20;
    limits.max_transfer = limits.max_transfer.min(max_bytes);
}

/// Keeps a command within the largest zone capacity, so that the queue refuses a longer write before
/// it sends any of it. QEMU's host would split that write, and carry out the pieces that fit.
pub(super) fn limit_to_zone_capacity(limits: &mut Limits) {
    let Some(zones) = limits.zones.as_mut().filter(|zones| zones.host_managed) else { return };
    let unit = u64::from(zones.write_granularity);
    let capacity = (zones.max_capacity / unit).max(1) * unit;
    limits.max_transfer = capacity.min(limits.max_transfer.into()) as u32;
    zones.max_append = zones.max_append.min(limits.max_transfer);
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
        return Err(protocol_error(&"the device reports a zone size of 0"));
    }
    let granularity = space.write_granularity.get().max(limits.request_alignment);
    if !granularity.is_multiple_of(limits.request_alignment)
        || !size.is_multiple_of(granularity.into())
    {
        return Err(protocol_error(
            &"the device's write granularity is not whole blocks, or does not divide its zone size",
        ));
    }
    let mut zones = ZoneLimits::new(size, limits.capacity.div_ceil(size), granularity);
    zones.host_managed = space.model == model::HOST_MANAGED;
    zones.max_open = space.max_open_zones.get();
    zones.max_active = space.max_active_zones.get();
    zones.max_append = space.max_append_sectors.get().saturating_mul(SECTOR_BYTES);
    Ok(Some(zones))
}
