//! Wraps the virtio driver as a [`Backend`], over any transport.
#![allow(unsafe_code, reason = "starts the driver, which trusts the HAL's DMA addresses")]

use std::sync::Arc;

use blkring_drivers::virtio::{Device, Features, QueueDriver, Transport};

use super::channel::Virtqueue;
use super::options::Options;
use super::quiesce::QuiesceBarrier;
use super::size_query::SizeQuery;
use crate::backend::{Backend, Channel, QueueOptions, Waker};
use crate::memory::{Host, Mapper};
use crate::{Context, Error, ErrorKind, Limits, Result, Value};

/// What a backend needs on Linux besides the driver's [`Transport`].
pub(super) struct TransportResources {
    /// libblkio's name for the driver.
    pub driver: &'static str,
    pub mapper: Arc<dyn Mapper>,
    /// Returns the file descriptors that wake a thread which waits on the given virtqueue. They
    /// stay open for as long as this closure exists. If there are none, waiting busy-polls.
    pub wakers: Box<dyn Fn(u16) -> Result<Vec<Waker>> + Send + Sync>,
    /// Set if the queues must be quiesced while memory is mapped or unmapped.
    pub barrier: Option<Arc<QuiesceBarrier>>,
    /// The argument of [`PollBackoff::new`](crate::backends::poll_backoff::PollBackoff::new). Zero
    /// disables the backoff.
    pub backoff_ns_per_request: u64,
    /// What the transport adds to the device's properties.
    pub properties: Vec<(&'static str, Value)>,
}

struct Virtio<T: Transport> {
    device: Arc<Device<T, Host>>,
    hal: Host,
    resources: Arc<TransportResources>,
}

/// Starts the device behind `transport`.
///
/// # Safety
/// The DMA addresses that `hal` provides must be valid for the device, and no other driver may be
/// using the device.
pub(super) unsafe fn start<T>(
    transport: T,
    hal: Host,
    options: &Options,
    resources: TransportResources,
) -> Result<Arc<dyn Backend>>
where
    T: Transport<Doorbell: Send> + Send + Sync + 'static,
{
    // SAFETY: the caller guarantees that `hal` is valid for this device, which has no other driver.
    let device = unsafe { Device::new(transport, hal.clone(), options.config) };
    let device = Arc::new(device.map_err(|error| options.add_timeout_hint(hal.explain(error)))?);
    if options.needs_packed && !device.info().features.contains(Features::RING_PACKED) {
        return Err(Error::new(ErrorKind::Unsupported, "the device does not offer packed rings"));
    }
    if let Some(on) = options.write_cache {
        device.set_write_cache(on).context("write-cache")?;
    }
    Ok(Arc::new(Virtio { device, hal, resources: Arc::new(resources) }))
}

impl<T> Backend for Virtio<T>
where
    T: Transport<Doorbell: Send> + Send + Sync + 'static,
{
    fn driver(&self) -> &'static str {
        self.resources.driver
    }

    fn limits(&self) -> Limits {
        self.device.limits()
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        // SAFETY: an `Arc` always dereferences to the same device.
        let driver = unsafe { QueueDriver::with_handle(self.device.clone(), options.depth) };
        let info = self.device.info();
        let driver =
            driver.map_err(|error| self.hal.explain(error)).map_err(|error| {
                match error.kind() {
                    ErrorKind::Busy if info.queues < info.max_queues => {
                        error.hint(format_args!("open it with up to queues={}", info.max_queues))
                    }
                    _ => error,
                }
            })?;
        let wakers =
            if options.polled { Vec::new() } else { (self.resources.wakers)(driver.index())? };
        let device = self.device.clone();
        let size_query = SizeQuery::new(move || device.capacity());
        Ok(Box::new(Virtqueue::new(driver, wakers, size_query, self.resources.clone())))
    }

    fn max_queues(&self) -> usize {
        self.device.info().queues.into()
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        Some(self.resources.mapper.clone())
    }

    fn needs_private_memory(&self) -> bool {
        false
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        let info = self.device.info();
        let has = |feature| info.features.contains(feature);
        let discard_offset = info.alignment_offset_bytes % self.limits().discard_alignment;
        let mut properties = vec![
            ("serial", String::from_utf8_lossy(info.serial()).into_owned().into()),
            ("queue-size", u32::from(info.queue_size).into()),
            ("max-queue-size", u32::from(info.max_queue_size).into()),
            ("device-queues", u32::from(info.max_queues).into()),
            ("ring", if has(Features::RING_PACKED) { "packed" } else { "split" }.into()),
            ("indirect", has(Features::INDIRECT_DESC).into()),
            ("event-idx", has(Features::EVENT_IDX).into()),
            ("discard-alignment-offset", discard_offset.into()),
        ];
        properties.extend(self.device.write_cache().map(|on| ("write-cache", on.into())));
        properties.extend_from_slice(&self.resources.properties);
        properties
    }
}
