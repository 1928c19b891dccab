//! The virtio driver as a backend, whatever its transport.

use std::sync::Arc;

use blkring_drivers::virtio::{Device, Features, QueueDriver, Transport};

use super::channel::Virtqueue;
use super::gate::Gate;
use super::options::Options;
use crate::backend::{Backend, Channel, QueueOptions, Waker};
use crate::memory::{Host, Mapper};
use crate::{Context, Error, ErrorKind, Limits, Result, Value};

/// What Linux adds to a transport.
pub(crate) struct Wiring {
    /// libblkio's name for the driver.
    pub driver: &'static str,
    pub mapper: Arc<dyn Mapper>,
    /// Gives the descriptors that wake a virtqueue, which stay open as long as it exists itself.
    /// With none, waiting spins.
    pub wakers: Box<dyn Fn(u16) -> Result<Vec<Waker>> + Send + Sync>,
    pub gate: Option<Arc<Gate>>,
    /// For [`PollBackoff::new`](crate::backends::poll_backoff::PollBackoff::new).
    pub peace_ns: u64,
}

struct Virtio<T: Transport> {
    device: Arc<Device<T, Host>>,
    hal: Host,
    wiring: Arc<Wiring>,
}

/// Starts the device behind `transport`.
///
/// # Safety
/// As for [`Device::new`].
pub(crate) unsafe fn start<T>(
    transport: T,
    hal: Host,
    options: &Options,
    wiring: Wiring,
) -> Result<Arc<dyn Backend>>
where
    T: Transport<Doorbell: Send> + Send + Sync + 'static,
{
    // SAFETY: the caller's promise.
    let device = unsafe { Device::new(transport, hal.clone(), options.config) };
    let device = Arc::new(device.map_err(|error| hal.explain(error))?);
    if options.needs_packed && !device.info().features.contains(Features::RING_PACKED) {
        return Err(Error::new(ErrorKind::Unsupported, "the device does not offer packed rings"));
    }
    if let Some(on) = options.write_cache {
        device.set_write_cache(on).context("write-cache")?;
    }
    Ok(Arc::new(Virtio { device, hal, wiring: Arc::new(wiring) }))
}

impl<T> Backend for Virtio<T>
where
    T: Transport<Doorbell: Send> + Send + Sync + 'static,
{
    fn driver(&self) -> &'static str {
        self.wiring.driver
    }

    fn limits(&self) -> Limits {
        self.device.limits()
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        // SAFETY: an `Arc` always leads to the same device.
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
            if options.polled { Vec::new() } else { (self.wiring.wakers)(driver.index())? };
        Ok(Box::new(Virtqueue::new(driver, wakers, self.wiring.clone())))
    }

    fn max_queues(&self) -> usize {
        self.device.info().queues.into()
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        Some(self.wiring.mapper.clone())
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
        properties
    }
}
