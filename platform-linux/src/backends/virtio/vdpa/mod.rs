//! `vhost-vdpa:`, a device of the kernel's vDPA bus: hardware, or a process behind VDUSE.

mod node;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};

use blkring_drivers::virtio::{Features, RingAddresses, Status, Transport};
use node::Node;

use super::vhost::events::{Doorbell, Events};
use super::vhost::memory::{Abilities, Memory, Table};
use super::vhost::{RingPlace, RingState};
use super::{Gate, Options, Wiring, start};
use crate::backend::{Backend, Waker};
use crate::sys::eventfd::event_fd;
use crate::sys::sync::lock;
use crate::{RequestError, Result, Uri};

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let options = Options::parse(uri)?;
    let (queues, timeout) = (options.config.queues, options.config.timeout);
    let file = match uri.fd()? {
        Some(fd) => File::from(fd),
        None => File::options().read(true).write(true).open(uri.path())?,
    };
    let node = Arc::new(Node::new(file)?);
    let abilities = Abilities {
        addresses: node.addresses()?,
        max_mappings: u64::MAX,
        gate: Some(Arc::new(Gate::new(queues))),
        timeout,
    };
    let (memory, events) = (Memory::new(&node, abilities), Arc::new(Events::new(queues)));
    let transport = Vdpa {
        node,
        memory: memory.clone(),
        events: events.clone(),
        config_call: event_fd()?,
        progress: Mutex::default(),
    };
    let wakers = Box::new(move |queue| Ok(vec![Waker::counter(&events.of(queue)?.call)]));
    let (hal, gate) = (memory.hal(), memory.gate());
    let wiring =
        Wiring { driver: "virtio-blk-vhost-vdpa", mapper: memory, wakers, gate, peace_ns: 0 };
    // SAFETY: the HAL maps its memory through this node, which has one owner.
    unsafe { start(transport, hal, &options, wiring) }
}

#[derive(Default)]
struct Progress {
    features: Features,
    config_changes: u32,
    /// VDUSE shows status 0 even after a reset that its process never answered.
    has_reset_failed: bool,
}

struct Vdpa {
    node: Arc<Node>,
    memory: Arc<Memory>,
    events: Arc<Events>,
    config_call: OwnedFd,
    progress: Mutex<Progress>,
}

impl Vdpa {
    /// Some devices forget their mappings when they are reset.
    fn map_again(&self) -> Result<()> {
        self.memory.with_regions(|regions| {
            regions.iter().try_for_each(|region| {
                self.node.remove(region, regions)?;
                self.node.add(region, regions)
            })
        })
    }
}

// SAFETY: the kernel's reset returns once the device has stopped, and the status is empty only
// after one that succeeded.
unsafe impl Transport for Vdpa {
    type Doorbell = Doorbell;

    fn status(&self) -> Result<Status, RequestError> {
        if lock(&self.progress).has_reset_failed {
            return Ok(Status::DEVICE_NEEDS_RESET);
        }
        self.node.status().map(Status::from_bits_retain)
    }

    fn set_status(&self, status: Status) -> Result<(), RequestError> {
        if status == Status::ACKNOWLEDGE {
            self.map_again()?;
            self.node.set_config_call(self.config_call.as_fd())?;
        }
        let outcome = self.node.set_status(status.bits());
        if status.is_empty() {
            lock(&self.progress).has_reset_failed = outcome.is_err();
            self.memory.unwatch();
        }
        outcome
    }

    fn device_features(&self) -> Result<Features, RequestError> {
        self.node.features().map(Features::from_bits_retain)
    }

    fn set_driver_features(&self, features: Features) -> Result<(), RequestError> {
        lock(&self.progress).features = features;
        self.node.set_features(features.bits())
    }

    fn config_generation(&self) -> u32 {
        let mut progress = lock(&self.progress);
        let has_changed = rustix::io::read(&self.config_call, &mut [0; 8]).is_ok();
        progress.config_changes = progress.config_changes.wrapping_add(has_changed.into());
        progress.config_changes
    }

    fn announces_changes(&self) -> bool {
        true
    }

    fn read_config(&self, _: Features, bytes: &mut [u8]) -> Result<(), RequestError> {
        self.node.read_config(bytes)
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), RequestError> {
        self.node.write_config(offset, value)
    }

    fn max_queue_size(&self, _: u16) -> Result<u16, RequestError> {
        self.node.max_queue_size()
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), RequestError> {
        let (events, features) = (self.events.of(queue)?, lock(&self.progress).features);
        self.memory.watch(ring, features);
        self.node.start_ring(
            &RingState::new(queue, ring.size),
            &RingState::first_position(queue, features),
            &RingPlace::new(queue, ring),
            [events.kick.as_fd(), events.call.as_fd()],
        )
    }

    fn doorbell(&self, queue: u16) -> Result<Doorbell, RequestError> {
        Ok(self.events.doorbell(queue)?)
    }

    #[inline]
    fn notify(&self, doorbell: Doorbell) {
        self.events.ring(doorbell);
    }
}

impl Drop for Vdpa {
    /// Closing the node would do this, but the program may hold another descriptor of it.
    fn drop(&mut self) {
        self.memory.with_regions(|regions| {
            for region in regions {
                if let Err(error) = self.node.remove(region, regions) {
                    log::warn!("cannot unmap a region of a vDPA device: {error}");
                }
            }
        });
    }
}
