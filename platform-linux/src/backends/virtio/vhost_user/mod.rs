//! The `vhost-user:` scheme: a virtio-blk device in another process. blkring is the front end.
//!
//! vhost-user has no reset that confirms that the backend has stopped accessing memory. A reset
//! therefore disconnects, and is confirmed when the backend closes its end of the socket. The
//! device cannot be restarted afterwards.

mod session;
mod socket;

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};

use blkring_drivers::virtio::spec::ring::MAX_QUEUE_SIZE;
use blkring_drivers::virtio::{Features, RingAddresses, Status, Transport};
use session::Session;
use socket::{GONE, Socket, SocketState};
use zerocopy::IntoBytes;

use super::vhost::events::{Doorbell, EventFds};
use super::vhost::memory::{MemoryLimits, VhostMapper};
use super::{Options, QuiesceBarrier, TransportResources, start};
use crate::backend::{Backend, Waker};
use crate::sys::sync::lock;
use crate::wire::vhost::{VringAddr, VringState};
use crate::wire::vhost_user::{self, ProtocolFeatures, Request};
use crate::{RequestError, Result, Uri};

/// The width of the DMA addresses that are handed out. Backends are written for virtual machines,
/// so this matches a typical guest's physical address width.
const ADDRESS_BITS: u32 = 46;

#[allow(unsafe_code, reason = "starts the driver, which trusts the HAL's DMA addresses")]
pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let options = Options::parse(uri)?;
    let (queues, timeout) = (options.config.queues, options.config.timeout);
    let mut wanted = ProtocolFeatures::all();
    wanted.set(ProtocolFeatures::CONFIGURE_MEM_SLOTS, uri.switch("mem-slots")? != Some(false));
    let socket = match uri.fd()? {
        Some(fd) => Socket::adopt(fd, timeout),
        None => Socket::connect(uri.path(), timeout)?,
    };
    let session = Arc::new(Session::start(socket, wanted, &options)?);
    let limits = MemoryLimits {
        iova_range: 0..=(1 << ADDRESS_BITS) - 1,
        max_mappings: session.max_regions,
        barrier: (!session.has_mem_slots()).then(|| Arc::new(QuiesceBarrier::new(queues))),
        timeout,
    };
    let (mapper, events) = (VhostMapper::new(&session, limits), Arc::new(EventFds::new(queues)));
    let transport = VhostUser {
        session: session.clone(),
        mapper: mapper.clone(),
        events: events.clone(),
        state: Mutex::default(),
    };
    let wakers = move |queue| {
        Ok(vec![
            Waker::shared_counter(&events.for_queue(queue)?.call),
            Waker::shared_readable(session.socket.fd()),
        ])
    };
    let (hal, barrier) = (mapper.hal(), mapper.barrier());
    let resources = TransportResources {
        driver: "virtio-blk-vhost-user",
        mapper,
        wakers: Box::new(wakers),
        barrier,
        backoff_ns_per_request: 64,
        properties: Vec::new(),
    };
    // SAFETY: the HAL maps its memory through this session, and no other driver has the session.
    unsafe { start(transport, hal, &options, resources) }
}

/// What the driver has set so far. The device status is emulated here, because the backend keeps
/// none.
#[derive(Default)]
struct TransportState {
    status: Status,
    features: Features,
    enabled_rings: u16,
}

struct VhostUser {
    session: Arc<Session>,
    mapper: Arc<VhostMapper>,
    events: Arc<EventFds>,
    state: Mutex<TransportState>,
}

#[allow(unsafe_code, reason = "the contract of `Transport` covers the backend's memory accesses")]
// SAFETY: once a ring has been enabled, `status` is never empty. It fails with `Gone` only after
// the backend has closed its end of the socket, by which time its requests have ended.
unsafe impl Transport for VhostUser {
    type Doorbell = Doorbell;

    fn status(&self) -> Result<Status, RequestError> {
        match self.session.socket.state() {
            SocketState::Open => Ok(lock(&self.state).status),
            SocketState::Closing => Ok(Status::DEVICE_NEEDS_RESET),
            SocketState::Closed => Err(GONE),
        }
    }

    fn set_status(&self, status: Status) -> Result<(), RequestError> {
        let mut state = lock(&self.state);
        if status.is_empty() && state.enabled_rings != 0 {
            self.session.socket.disconnect(state.enabled_rings);
            self.mapper.untrack_rings();
        } else {
            state.status = status;
        }
        Ok(())
    }

    fn device_features(&self) -> Result<Features, RequestError> {
        // Over vhost-user, `ACCESS_PLATFORM` would require IOTLB messages. Without it, the backend
        // translates addresses through the memory regions.
        Ok(Features::from_bits_truncate(self.session.features) - Features::ACCESS_PLATFORM)
    }

    fn set_driver_features(&self, features: Features) -> Result<(), RequestError> {
        lock(&self.state).features = features;
        let bits = features.bits() | vhost_user::F_PROTOCOL_FEATURES;
        self.session.request_and_wait(Request::SetFeatures, bits.as_bytes(), &[])
    }

    fn config_generation(&self) -> u32 {
        self.session.config_changes()
    }

    fn announces_changes(&self) -> bool {
        true
    }

    fn read_config(&self, _: Features, bytes: &mut [u8]) -> Result<(), RequestError> {
        let payload = vhost_user::config_payload(0, bytes);
        let mut reply = payload.clone();
        self.session.socket.request_reply(Request::GetConfig, &payload, &mut reply)?;
        bytes.copy_from_slice(&reply[vhost_user::CONFIG_HEADER_BYTES..]);
        Ok(())
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), RequestError> {
        self.session.request_and_wait(
            Request::SetConfig,
            &vhost_user::config_payload(offset, &[value]),
            &[],
        )
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16, RequestError> {
        // vhost-user has no request for the backend's limit, so report virtio's own.
        Ok(if u64::from(queue) < self.session.max_queues { MAX_QUEUE_SIZE } else { 0 })
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), RequestError> {
        let mut state = lock(&self.state);
        state.enabled_rings = state.enabled_rings.max(queue + 1);
        self.mapper.track_ring(ring, state.features);
        let (events, index) = (self.events.for_queue(queue)?, u64::from(queue));
        let send = |request, payload: &[u8]| self.session.request_and_wait(request, payload, &[]);
        send(Request::SetVringNum, VringState::new(queue, ring.size).as_bytes())?;
        send(Request::SetVringBase, VringState::initial_base(queue, state.features).as_bytes())?;
        send(Request::SetVringAddr, VringAddr::new(queue, ring).as_bytes())?;
        self.session.request_and_wait(
            Request::SetVringCall,
            index.as_bytes(),
            &[events.call.as_fd()],
        )?;
        self.session.request_and_wait(
            Request::SetVringKick,
            index.as_bytes(),
            &[events.kick.as_fd()],
        )?;
        send(Request::SetVringEnable, VringState::new(queue, 1u32).as_bytes())
    }

    fn doorbell(&self, queue: u16) -> Result<Doorbell, RequestError> {
        Ok(self.events.doorbell(queue)?)
    }

    #[inline]
    fn notify(&self, doorbell: Doorbell) {
        self.events.kick(doorbell);
    }
}
