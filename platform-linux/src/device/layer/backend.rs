//! A layer and the devices beneath it, as a backend.

use std::sync::Arc;

use super::Layer;
use super::channel::LayerChannel;
use crate::backend::{Backend, Channel, QueueOptions, SetMember};
use crate::memory::{Arena, Mapper, common_mapper};
use crate::{Buffer, Device, Error, ErrorKind, Limits, Result, Value};

/// The size of the buffer from which the queue emulates write zeroes.
const ZEROES_BYTES: usize = 64 << 10;

struct LayerBackend<L> {
    layer: L,
    devices: Vec<Device>,
    limits: Limits,
    mapper: Option<Arc<dyn Mapper>>,
    zeroes: Arc<Buffer>,
}

impl Device {
    /// The device that `layer` makes of `devices`. The layer refers to them by their index.
    ///
    /// # Errors
    /// If there is no device, one is given twice, one is zoned and the layer is not, the layer's
    /// limits are impossible, or memory cannot be mapped for all the devices.
    pub fn from_layer(layer: impl Layer, devices: Vec<Device>) -> Result<Self> {
        let invalid = |message: &str| Error::new(ErrorKind::InvalidInput, message);
        let is_repeated = |(index, device): (usize, &Device)| {
            devices[..index].iter().any(|other| Arc::ptr_eq(other.backend(), device.backend()))
        };
        if devices.iter().enumerate().any(is_repeated) {
            return Err(invalid("the same device is given twice"));
        }
        let beneath: Vec<_> = devices.iter().map(Device::limits).collect();
        let common = beneath.iter().map(forwardable).reduce(intersection);
        let mut limits = common.ok_or_else(|| invalid("a layer needs at least one device"))?;
        layer.adjust_limits(&mut limits);
        if limits.zones.is_none() && beneath.iter().any(|limits| limits.zones.is_some()) {
            let message = format!("{} cannot be stacked on a zoned device", layer.name());
            return Err(Error::new(ErrorKind::Unsupported, message));
        }

        let mappers: Vec<_> = devices.iter().map(Device::domain_and_mapper).collect();
        let mapper;
        (limits.domain, mapper) = common_mapper(&mappers);
        let limits = limits.checked()?;
        let block_bytes = limits.request_alignment.max(limits.buffer_alignment) as usize;
        let zeroes = Arena::new(mapper.clone())
            .take(ZEROES_BYTES.max(block_bytes), block_bytes.max(4096))?;
        let backend = LayerBackend { layer, devices, limits, mapper, zeroes: zeroes.into() };
        Self::from_backend(Arc::new(backend), false)
    }
}

/// The limits of a layer that forwards everything to one device. That device's own queue splits
/// large requests and emulates FUA, so those limits do not carry over.
fn forwardable(device: &Limits) -> Limits {
    let mut limits = Limits::new(device.capacity, device.request_alignment);
    limits.read_only = device.read_only;
    limits.buffer_alignment = device.buffer_alignment;
    limits.optimal_alignment = device.optimal_alignment;
    limits.optimal_size = device.optimal_size;
    limits.flush_needed = device.flush_needed;
    (limits.native_fua, limits.native_fua_zeroes) = (true, true);
    limits.max_write_zeroes = device.max_write_zeroes;
    limits.max_discard = device.max_discard;
    limits.discard_alignment = device.discard_alignment;
    limits.max_prefetch = device.max_prefetch;
    limits.extents = device.extents;
    limits
}

/// The limits that a request must respect for two devices to accept it.
fn intersection(mut limits: Limits, other: Limits) -> Limits {
    limits.capacity = limits.capacity.min(other.capacity);
    limits.read_only |= other.read_only;
    limits.request_alignment = limits.request_alignment.max(other.request_alignment);
    limits.buffer_alignment = limits.buffer_alignment.max(other.buffer_alignment);
    limits.optimal_alignment = limits.optimal_alignment.max(other.optimal_alignment);
    limits.optimal_size = limits.optimal_size.max(other.optimal_size);
    limits.flush_needed |= other.flush_needed;
    limits.max_write_zeroes = limits.max_write_zeroes.min(other.max_write_zeroes);
    limits.max_discard = limits.max_discard.min(other.max_discard);
    limits.discard_alignment = limits.discard_alignment.max(other.discard_alignment);
    limits.max_prefetch = limits.max_prefetch.min(other.max_prefetch);
    limits.extents &= other.extents;
    limits
}

impl<L: Layer> LayerBackend<L> {
    fn new_channel(
        &self,
        options: QueueOptions,
        member: Option<SetMember<'_>>,
    ) -> Result<Box<dyn Channel>> {
        let queues = self.devices.iter().map(|device| device.core_queue_in(options, member));
        let (queues, state) = (queues.collect::<Result<_>>()?, self.layer.queue(options.depth)?);
        let zeroes = self.zeroes.clone();
        Ok(Box::new(LayerChannel::new(state, queues, options.depth, self.limits, zeroes)))
    }
}

impl<L: Layer> Backend for LayerBackend<L> {
    fn driver(&self) -> &'static str {
        self.layer.name()
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        self.new_channel(options, None)
    }

    fn channel_in_set(
        self: Arc<Self>,
        options: QueueOptions,
        member: SetMember<'_>,
    ) -> Result<Box<dyn Channel>> {
        self.new_channel(options, Some(member))
    }

    fn has_cheap_queues(&self) -> bool {
        self.devices.iter().all(|device| device.backend().has_cheap_queues())
    }

    fn max_queues(&self) -> usize {
        self.devices.iter().map(Device::max_queues).min().unwrap_or(0)
    }

    fn supports_poll_queues(&self) -> bool {
        self.devices.iter().all(Device::supports_poll_queues)
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        self.mapper.clone()
    }

    /// Any layer can borrow a request's memory as slices.
    fn needs_private_memory(&self) -> bool {
        true
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        self.layer.properties()
    }
}
