//! The `vhost-vdpa:` scheme: a device on the kernel's vDPA bus, which is either hardware or a
//! process behind VDUSE.

mod char_device;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};

use blkring_drivers::virtio::{Features, RingAddresses, Status, Transport};
use char_device::CharDevice;

use super::vhost::events::{Doorbell, EventFds};
use super::vhost::memory::{MemoryLimits, RegionTable, VhostMapper};
use super::{Options, QuiesceBarrier, TransportResources, start};
use crate::backend::{Backend, Waker};
use crate::sys::eventfd::event_fd;
use crate::sys::sync::lock;
use crate::wire::vhost::{VringAddr, VringState};
use crate::{RequestError, Result, Uri};

#[allow(unsafe_code, reason = "starts the driver, which trusts the HAL's DMA addresses")]
pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let options = Options::parse(uri)?;
    let (queues, timeout) = (options.config.queues, options.config.timeout);
    let file = match uri.fd()? {
        Some(fd) => File::from(fd),
        None => File::options().read(true).write(true).open(uri.path())?,
    };
    let device = Arc::new(CharDevice::new(file)?);
    let limits = MemoryLimits {
        iova_range: device.iova_range()?,
        max_mappings: u64::MAX,
        barrier: Some(Arc::new(QuiesceBarrier::new(queues))),
        timeout,
    };
    let (mapper, events) = (VhostMapper::new(&device, limits), Arc::new(EventFds::new(queues)));
    let transport = Vdpa {
        device,
        mapper: mapper.clone(),
        events: events.clone(),
        config_call: event_fd()?,
        state: Mutex::default(),
    };
    let wakers =
        Box::new(move |queue| Ok(vec![Waker::shared_counter(&events.for_queue(queue)?.call)]));
    let (hal, barrier) = (mapper.hal(), mapper.barrier());
    let resources = TransportResources {
        driver: "virtio-blk-vhost-vdpa",
        mapper,
        wakers,
        barrier,
        backoff_ns_per_request: 0,
        properties: Vec::new(),
    };
    // SAFETY: the HAL maps its memory through this device's IOTLB, and a vhost-vdpa device has only
    // one owner.
    unsafe { start(transport, hal, &options, resources) }
}

#[derive(Default)]
struct TransportState {
    features: Features,
    config_changes: u32,
    /// Set if the last reset failed. VDUSE reports status 0 even after a reset that its process
    /// never acknowledged, so the status alone would wrongly confirm it.
    has_reset_failed: bool,
}

struct Vdpa {
    device: Arc<CharDevice>,
    mapper: Arc<VhostMapper>,
    events: Arc<EventFds>,
    config_call: OwnedFd,
    state: Mutex<TransportState>,
}

impl Vdpa {
    /// Maps every region again, because some devices drop their mappings when they are reset.
    fn remap_all(&self) -> Result<()> {
        self.mapper.with_regions(|regions| {
            regions.iter().try_for_each(|region| {
                self.device.remove(region, regions)?;
                self.device.add(region, regions)
            })
        })
    }
}

#[allow(unsafe_code, reason = "the contract of `Transport` covers the device's DMA")]
// SAFETY: the kernel's reset ioctl returns only once the device has stopped, and after a failed
// reset `status` does not report an empty status.
unsafe impl Transport for Vdpa {
    type Doorbell = Doorbell;

    fn status(&self) -> Result<Status, RequestError> {
        if lock(&self.state).has_reset_failed {
            return Ok(Status::DEVICE_NEEDS_RESET);
        }
        self.device.status().map(Status::from_bits_retain)
    }

    fn set_status(&self, status: Status) -> Result<(), RequestError> {
        if status == Status::ACKNOWLEDGE {
            self.remap_all()?;
            self.device.set_config_call(self.config_call.as_fd())?;
        }
        let outcome = self.device.set_status(status.bits());
        if status.is_empty() {
            lock(&self.state).has_reset_failed = outcome.is_err();
            self.mapper.untrack_rings();
        }
        outcome
    }

    fn device_features(&self) -> Result<Features, RequestError> {
        self.device.features().map(Features::from_bits_retain)
    }

    fn set_driver_features(&self, features: Features) -> Result<(), RequestError> {
        lock(&self.state).features = features;
        self.device.set_features(features.bits())
    }

    fn config_generation(&self) -> u32 {
        let mut state = lock(&self.state);
        let has_changed = rustix::io::read(&self.config_call, &mut [0; 8]).is_ok();
        state.config_changes = state.config_changes.wrapping_add(has_changed.into());
        state.config_changes
    }

    fn announces_changes(&self) -> bool {
        true
    }

    fn read_config(&self, _: Features, bytes: &mut [u8]) -> Result<(), RequestError> {
        self.device.read_config(bytes)
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), RequestError> {
        self.device.write_config(offset, value)
    }

    fn max_queue_size(&self, _: u16) -> Result<u16, RequestError> {
        self.device.max_queue_size()
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), RequestError> {
        let (events, features) = (self.events.for_queue(queue)?, lock(&self.state).features);
        self.mapper.track_ring(ring, features);
        self.device.start_ring(
            &VringState::new(queue, ring.size),
            &VringState::initial_base(queue, features),
            &VringAddr::new(queue, ring),
            [events.kick.as_fd(), events.call.as_fd()],
        )
    }

    fn doorbell(&self, queue: u16) -> Result<Doorbell, RequestError> {
        Ok(self.events.doorbell(queue)?)
    }

    #[inline]
    fn notify(&self, doorbell: Doorbell) {
        self.events.kick(doorbell);
    }
}

impl Drop for Vdpa {
    /// Unmaps every region. Closing the device would do that too, but the program may hold another
    /// file descriptor for it.
    fn drop(&mut self) {
        self.mapper.with_regions(|regions| {
            for region in regions {
                if let Err(error) = self.device.remove(region, regions) {
                    log::warn!("cannot unmap a region of a vDPA device: {error}");
                }
            }
        });
    }
}
