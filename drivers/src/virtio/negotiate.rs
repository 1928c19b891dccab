//! Negotiates features and queue sizes with a device (section 3.1.1).

use blkring_core::{Error, ErrorKind, Limits};

use super::config::{Config, Info, MIN_QUEUE_SIZE};
use super::limits::{capacity, limit_mapped_pieces, limit_to_zone_capacity, limits, read_config};
use super::ring::RingLayout;
use super::spec::block::model;
use super::spec::{ANY_LAYOUT, Features, Status};
use super::transport::Transport;
use super::zones::HAS_ZONES;
use crate::hal::Hal;

/// The features that the driver accepts whenever they are offered, whatever [`Config::features`]
/// says.
const ALWAYS_ACCEPTED: Features = Features::VERSION_1
    .union(Features::ACCESS_PLATFORM)
    .union(Features::ORDER_PLATFORM)
    .union(Features::RO)
    .union(Features::BLK_SIZE)
    .union(Features::SIZE_MAX);

/// The result of negotiation. Only the capacity may differ when it is repeated after a reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct NegotiatedOptions {
    pub info: Info,
    pub limits: Limits,
}

impl NegotiatedOptions {
    /// Initializes a device that has just been reset, up to the step before its virtqueues are
    /// enabled.
    pub(super) fn negotiate<H: Hal>(
        transport: &impl Transport,
        hal: &H,
        config: &Config,
    ) -> Result<Self, Error> {
        let features = negotiate_features(transport, config.features)?;
        let space = read_config(transport, features)?;
        let max_queues =
            if features.contains(Features::MQ) { space.num_queues.get().max(1) } else { 1 };
        let (queues, max_queue_size) = probe_queues(transport, config.queues.min(max_queues))?;
        let layout =
            RingLayout { size: config.queue_size.min(1 << max_queue_size.ilog2()), features };

        let mut limits = limits(features, &space)?;
        limits.domain = hal.domain();
        if !H::COHERENT && limits.max_segment_len as usize > H::CACHE_LINE_BYTES {
            // Otherwise a long buffer would be cut into segments that share a cache line.
            limits.max_segment_len &= !(H::CACHE_LINE_BYTES as u32 - 1);
        }
        limits.read_only |= config.read_only;
        // The header and the status take a descriptor each.
        let max_segments = config.max_segments.min(layout.max_chain_len() - 2);
        limits.max_segments = limits.max_segments.min(max_segments.into());
        if features.contains(Features::ACCESS_PLATFORM) {
            limit_mapped_pieces(&mut limits);
        }
        let offset_blocks =
            if features.contains(Features::TOPOLOGY) { space.alignment_offset } else { 0 };
        let info = Info {
            features,
            queues,
            max_queues,
            queue_size: layout.size,
            max_queue_size,
            max_depth: layout.max_depth().min(blkring_core::MAX_DEPTH as u16),
            alignment_offset_bytes: u32::from(offset_blocks) * limits.request_alignment,
            serial: [0; _],
        };
        limits.check_in_place()?;
        Ok(Self { info, limits })
    }

    pub(super) fn layout(&self) -> RingLayout {
        RingLayout { size: self.info.queue_size, features: self.info.features }
    }

    /// The status that precedes `DRIVER_OK`. A legacy device has no `FEATURES_OK`.
    pub(super) fn status(&self) -> Status {
        let mut status = Status::ACKNOWLEDGE | Status::DRIVER;
        status.set(Status::FEATURES_OK, self.info.features.contains(Features::VERSION_1));
        status
    }

    /// Whether queues that were created with these options can continue with the `new` ones. The
    /// capacity is ignored, and the zone limits that only [`Probe`](super::probe::Probe) finds are
    /// copied to `new`.
    pub(super) fn is_compatible_with(&self, new: &mut Self) -> bool {
        if HAS_ZONES && let (Some(zones), Some(old)) = (&mut new.limits.zones, self.limits.zones) {
            (zones.sequential_from, zones.max_capacity) = (old.sequential_from, old.max_capacity);
            limit_to_zone_capacity(&mut new.limits);
        }
        self.settings().iter().eq(&new.settings())
            && (!HAS_ZONES || self.limits.zones == new.limits.zones)
    }

    /// What the device determines, other than its capacity, its serial number and its zones.
    /// Comparing these takes far less code than comparing the two structures.
    #[inline(never)]
    fn settings(&self) -> [u64; 15] {
        let Self { info, limits } = self;
        [
            info.features.bits(),
            info.queues.into(),
            info.max_queues.into(),
            info.queue_size.into(),
            info.max_queue_size.into(),
            info.alignment_offset_bytes.into(),
            limits.request_alignment.into(),
            limits.optimal_alignment.into(),
            limits.optimal_size.into(),
            limits.max_transfer.into(),
            limits.max_segments.into(),
            limits.max_segment_len.into(),
            limits.max_write_zeroes,
            limits.max_discard,
            limits.discard_alignment.into(),
        ]
    }

    /// Reads the device's current capacity in bytes.
    pub(super) fn read_capacity(&self, transport: &impl Transport) -> Result<u64, Error> {
        capacity(&read_config(transport, Features::empty())?, self.limits.request_alignment)
    }
}

fn negotiate_features(transport: &impl Transport, wanted: Features) -> Result<Features, Error> {
    let driver_status = Status::ACKNOWLEDGE | Status::DRIVER;
    transport.set_status(Status::ACKNOWLEDGE)?;
    transport.set_status(driver_status)?;
    let offered = transport.device_features()?;
    let mut features = offered & (wanted | ALWAYS_ACCEPTED) & Features::all();
    if !HAS_ZONES {
        features.remove(Features::ZONED);
    }
    if !cfg!(feature = "virtio-packed") {
        features.remove(Features::RING_PACKED);
    }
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
        features |= offered & ANY_LAYOUT;
        return transport.set_driver_features(features).map(|()| features);
    }
    if !features.contains(Features::VERSION_1) {
        let legacy = &"the device is legacy-only: it does not offer VIRTIO_F_VERSION_1";
        return Err(Error::new(ErrorKind::Unsupported, legacy));
    }
    // Section 5.2.5.1 of virtio 1.3 forbids negotiating discard on a host-managed zoned device.
    if features.contains(Features::ZONED | Features::DISCARD)
        && read_config(transport, Features::ZONED)?.model == model::HOST_MANAGED
    {
        features.remove(Features::DISCARD);
    }
    transport.set_driver_features(features)?;
    transport.set_status(driver_status | Status::FEATURES_OK)?;
    if !transport.status()?.contains(Status::FEATURES_OK) {
        let refused = &"the device refused the features that the driver accepted";
        return Err(Error::new(ErrorKind::Unsupported, refused));
    }
    Ok(features)
}

/// Returns how many of the first `wanted` virtqueues are usable, and the largest size that all of
/// those allow.
fn probe_queues(transport: &impl Transport, wanted: u16) -> Result<(u16, u16), Error> {
    let (mut count, mut smallest) = (0, u16::MAX);
    while count < wanted {
        let size = transport.max_queue_size(count)?;
        if size < MIN_QUEUE_SIZE {
            break;
        }
        (count, smallest) = (count + 1, smallest.min(size));
    }
    if count == 0 {
        return Err(Error::new(
            ErrorKind::Unsupported,
            &"the device has no queue of at least 4 entries",
        ));
    }
    Ok((count, smallest))
}
