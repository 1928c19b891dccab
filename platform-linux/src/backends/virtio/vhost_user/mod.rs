//! `vhost-user:`, a device in another process.
//!
//! The protocol has no reset that says when a backend has stopped writing. So here a reset hangs
//! up, and the device does not start again.

mod session;
mod socket;

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};

use blkring_drivers::virtio::{Features, RingAddresses, Status, Transport};
use session::Session;
use socket::{GONE, Socket, State};
use zerocopy::IntoBytes;

use super::vhost::events::{Doorbell, Events};
use super::vhost::memory::{Abilities, Memory};
use super::vhost::{RingPlace, RingState};
use super::{Gate, Options, Wiring, start};
use crate::backend::{Backend, Waker};
use crate::sys::sync::lock;
use crate::wire::vhost_user::{self, Protocol, Request};
use crate::{RequestError, Result, Uri};

/// Virtio's own limit. The protocol cannot ask for the backend's.
const MAX_QUEUE_SIZE: u16 = 1 << 15;
/// As wide as the guests that backends are made for.
const ADDRESS_BITS: u32 = 46;

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let options = Options::parse(uri)?;
    let (queues, timeout) = (options.config.queues, options.config.timeout);
    let mut wanted = Protocol::all();
    wanted.set(Protocol::CONFIGURE_MEM_SLOTS, uri.switch("mem-slots")? != Some(false));
    let socket = match uri.fd()? {
        Some(fd) => Socket::adopt(fd, timeout),
        None => Socket::connect(uri.path(), timeout)?,
    };
    let session = Arc::new(Session::start(socket, wanted)?);
    let abilities = Abilities {
        addresses: 0..=(1 << ADDRESS_BITS) - 1,
        max_mappings: session.max_regions,
        gate: (!session.has_slots()).then(|| Arc::new(Gate::new(queues))),
        timeout,
    };
    let (memory, events) = (Memory::new(&session, abilities), Arc::new(Events::new(queues)));
    let transport = VhostUser {
        session: session.clone(),
        memory: memory.clone(),
        events: events.clone(),
        progress: Mutex::default(),
    };
    let wakers = move |queue| {
        Ok(vec![Waker::counter(&events.of(queue)?.call), Waker::readable(&session.socket)])
    };
    let (hal, gate) = (memory.hal(), memory.gate());
    let wiring = Wiring {
        driver: "virtio-blk-vhost-user",
        mapper: memory,
        wakers: Box::new(wakers),
        gate,
        peace_ns: 64,
    };
    // SAFETY: the HAL maps its memory through this session, which nothing else has.
    unsafe { start(transport, hal, &options, wiring) }
}

/// What the driver has done so far. The backend keeps no status.
#[derive(Default)]
struct Progress {
    status: Status,
    features: Features,
    rings: u16,
}

struct VhostUser {
    session: Arc<Session>,
    memory: Arc<Memory>,
    events: Arc<Events>,
    progress: Mutex<Progress>,
}

// SAFETY: once a ring is enabled, the status is never empty, and is `Gone` only when the backend
// has closed its end of the socket.
unsafe impl Transport for VhostUser {
    type Doorbell = Doorbell;

    fn status(&self) -> Result<Status, RequestError> {
        match self.session.socket.state() {
            State::Open => Ok(lock(&self.progress).status),
            State::Closing => Ok(Status::DEVICE_NEEDS_RESET),
            State::Closed => Err(GONE),
        }
    }

    fn set_status(&self, status: Status) -> Result<(), RequestError> {
        let mut progress = lock(&self.progress);
        if status.is_empty() && progress.rings != 0 {
            self.session.socket.hang_up(progress.rings);
            self.memory.unwatch();
        } else {
            progress.status = status;
        }
        Ok(())
    }

    fn device_features(&self) -> Result<Features, RequestError> {
        // Here that feature would mean IOTLB messages. Without it, addresses are those of the regions.
        Ok(Features::from_bits_truncate(self.session.features) - Features::ACCESS_PLATFORM)
    }

    fn set_driver_features(&self, features: Features) -> Result<(), RequestError> {
        lock(&self.progress).features = features;
        let bits = features.bits() | vhost_user::HAS_PROTOCOL_FEATURES;
        self.session.tell(Request::SetFeatures, bits.as_bytes(), &[])
    }

    fn config_generation(&self) -> u32 {
        self.session.config_changes()
    }

    fn announces_changes(&self) -> bool {
        true
    }

    fn read_config(&self, _: Features, bytes: &mut [u8]) -> Result<(), RequestError> {
        let body = vhost_user::config_body(0, bytes);
        let mut reply = body.clone();
        self.session.socket.ask(Request::GetConfig, &body, &mut reply)?;
        bytes.copy_from_slice(&reply[vhost_user::CONFIG_HEADER_BYTES..]);
        Ok(())
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), RequestError> {
        self.session.tell(Request::SetConfig, &vhost_user::config_body(offset, &[value]), &[])
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16, RequestError> {
        Ok(if u64::from(queue) < self.session.max_queues { MAX_QUEUE_SIZE } else { 0 })
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), RequestError> {
        let mut progress = lock(&self.progress);
        progress.rings = progress.rings.max(queue + 1);
        self.memory.watch(ring, progress.features);
        let (events, index) = (self.events.of(queue)?, u64::from(queue));
        let tell = |request, body: &[u8]| self.session.tell(request, body, &[]);
        tell(Request::SetVringNum, RingState::new(queue, ring.size).as_bytes())?;
        tell(
            Request::SetVringBase,
            RingState::first_position(queue, progress.features).as_bytes(),
        )?;
        tell(Request::SetVringAddr, RingPlace::new(queue, ring).as_bytes())?;
        self.session.tell(Request::SetVringCall, index.as_bytes(), &[events.call.as_fd()])?;
        self.session.tell(Request::SetVringKick, index.as_bytes(), &[events.kick.as_fd()])?;
        tell(Request::SetVringEnable, RingState::new(queue, 1u32).as_bytes())
    }

    fn doorbell(&self, queue: u16) -> Result<Doorbell, RequestError> {
        Ok(self.events.doorbell(queue)?)
    }

    #[inline]
    fn notify(&self, doorbell: Doorbell) {
        self.events.ring(doorbell);
    }
}
