//! The polling loop of one vhost-user connection.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use blkring_drivers::virtio::Features;
use rustix::event::PollFlags;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use super::disk::Disk;
use super::ring::{Kick, Ring};
use super::{Dialect, MAX_RINGS};
use crate::server::frontends::HANDSHAKE_TIMEOUT;
use crate::server::frontends::connection::SocketConnection;
use crate::server::worker::RETRY_INTERVAL;
use crate::sys::deadline::Deadline;
use crate::sys::epoll::{EventSlot, take_ready};
use crate::wire::vhost_user::ProtocolFeatures;
use crate::{Device, Result};

/// How many passes over its rings a busy connection makes between checks of its control socket.
const PASSES_PER_CONTROL_POLL: u32 = 256;
/// The maximum number of requests taken from one ring in a pass. A small batch lets the client
/// refill the ring while the remaining requests run.
const MAX_BATCH: usize = 16;

/// The epoll token of the control socket.
const CONTROL_TOKEN: u64 = 0;
/// The epoll token of every kick eventfd.
pub(super) const KICK_TOKEN: u64 = 1;

pub(super) struct Session<'a> {
    pub(super) connection: &'a SocketConnection<'a>,
    pub(super) socket: OwnedFd,
    /// Watches the control socket and each ring's kick eventfd.
    pub(super) epoll: OwnedFd,
    /// Declared before `rings`, so that no request is in flight when they release their regions.
    pub(super) disk: Disk<'a>,
    pub(super) rings: Vec<Ring>,
    /// Whether rings start out enabled. They do if the client has not negotiated
    /// `VHOST_USER_F_PROTOCOL_FEATURES`, because such a client, like QEMU before 7.2, never sends
    /// `SET_VRING_ENABLE`.
    pub(super) enables_new_rings: bool,
    /// The ring that is served first in the next pass. It rotates, so that no ring is starved.
    first_ring: usize,
    /// The ring that the last `SET_VRING_ADDR` named.
    pub(super) last_addressed_ring: u32,
    pub(super) features: Features,
    pub(super) protocol: ProtocolFeatures,
    /// The socket from `SET_BACKEND_REQ_FD`, which carries configuration change messages.
    pub(super) backend_channel: Option<Arc<OwnedFd>>,
    /// The capacity in the last `GET_CONFIG` reply. It is cleared when a ring's start makes the
    /// server send a configuration change.
    pub(super) reported_sectors: Option<u64>,
}

/// Serves one connection until it ends. `name` becomes the disk's serial number.
pub(super) fn serve(
    connection: &SocketConnection<'_>,
    socket: OwnedFd,
    device: Device,
    name: &str,
    dialect: Dialect,
) -> Result<()> {
    let epoll = epoll::create(CreateFlags::CLOEXEC)?;
    epoll::add(&epoll, &socket, EventData::new_u64(CONTROL_TOKEN), EventFlags::IN)?;
    let mut session = Session {
        connection,
        socket,
        epoll,
        disk: Disk::new(connection, device, name, dialect),
        rings: Vec::new(),
        enables_new_rings: false,
        first_ring: 0,
        last_addressed_ring: 0,
        features: Features::empty(),
        protocol: ProtocolFeatures::empty(),
        backend_channel: None,
        reported_sectors: None,
    };
    // Receiving a message has a deadline, so this drops a client that connects and sends nothing.
    session.handle_message()?;
    session.run()
}

impl<'a> Session<'a> {
    pub(super) fn deadline(&self) -> Deadline<'a> {
        Deadline::after(HANDSHAKE_TIMEOUT)
            .waiting_for("the vhost-user client")
            .with_stop_event(self.connection.stop_event)
    }

    fn run(&mut self) -> Result<()> {
        while !self.connection.server.is_stopping() {
            for _ in 0..PASSES_PER_CONTROL_POLL {
                let had_work = self.process_rings()?;
                if self.disk.worker.track_idle(had_work).is_some() {
                    self.sleep()?;
                    break;
                }
            }
            self.poll_control()?;
        }
        self.disk.drain(&mut self.rings);
        Ok(())
    }

    /// Takes a batch of requests from each ring, polls the device, and returns whether there was
    /// any work.
    #[inline]
    fn process_rings(&mut self) -> Result<bool> {
        let mut had_work = false;
        for index in (self.first_ring..self.rings.len()).chain(0..self.first_ring) {
            let (ring, mut taken) = (&mut self.rings[index], 0);
            while taken < MAX_BATCH
                && let Some(head) = ring.peek()?
                && self.disk.start(ring, index, head)?
            {
                taken += 1;
            }
            if taken != 0 {
                (had_work, self.first_ring) = (true, index + 1);
                ring.publish();
            }
        }
        if self.disk.worker.poll() {
            self.disk.process_completions(&mut self.rings);
            had_work = true;
        }
        Ok(had_work)
    }

    fn sleep(&mut self) -> Result<()> {
        self.rings.iter_mut().for_each(|ring| ring.set_kicks_enabled(true));
        let mut has_requests = false;
        for ring in &mut self.rings {
            has_requests |= ring.peek()?.is_some();
        }
        let is_polled = self.rings.iter().any(|ring| matches!(ring.kick, Some(Kick::Polled)));
        // A request that arrived before kicks were enabled must be processed at once. One that is
        // blocked on a resource is retried on a timer, because no event may announce that resource.
        if !has_requests || self.disk.is_blocked {
            self.disk.worker.sleep(
                self.epoll.as_fd(),
                PollFlags::IN,
                self.connection.stop_event,
                (has_requests || is_polled).then_some(RETRY_INTERVAL),
            )?;
        }
        self.rings.iter_mut().for_each(|ring| ring.set_kicks_enabled(false));
        Ok(())
    }

    /// Handles one control message, if there is one. This also consumes the kick events, which are
    /// edge-triggered so that their eventfds never need to be read.
    fn poll_control(&mut self) -> Result<()> {
        let mut events = [EventSlot::uninit(); MAX_RINGS as usize + 1];
        let has_message = take_ready(&self.epoll, &mut events)?.any(|token| token == CONTROL_TOKEN);
        if has_message { self.handle_message() } else { Ok(()) }
    }
}
