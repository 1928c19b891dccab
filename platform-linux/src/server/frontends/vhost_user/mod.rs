//! The backend's side of vhost-user-blk, with split rings. One thread serves all of a client's
//! rings, and data moves straight between the client's memory and the device.

mod chain;
mod control;
mod disk;
mod memory;
mod messages;
mod ring;
mod truncation;

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use blkring_drivers::virtio::Features;
use disk::Disk;
use memory::Memory;
pub(in crate::server) use messages::announce_change;
use ring::{Kick, Ring};
use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFlags, Timespec};

use crate::server::clients::Seat;
use crate::server::engine::RETRY;
use crate::server::{HANDSHAKE_TIMEOUT, Shared};
use crate::sys::deadline::Deadline;
use crate::wire::vhost_user::ProtocolFeatures;
use crate::{Device, Result};

const MAX_RINGS: u16 = 64;
/// How many turns a busy connection takes between two looks at its socket.
const TURNS_PER_LOOK: u32 = 256;
/// The most requests taken from a ring in one turn. A client can refill it while the rest run.
const BATCH: usize = 16;

const MESSAGE: u64 = 0;
const KICK: u64 = 1;

/// Which statuses a client understands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::server) enum Dialect {
    Standard,
    /// Also the one for a full pool, which virtio lacks.
    Blkring,
}

struct Session<'a> {
    shared: &'a Shared,
    seat: &'a Seat<'a>,
    socket: OwnedFd,
    /// The socket, and each ring's kick.
    epoll: OwnedFd,
    /// Dropped before `memory`: it ends the requests that point there.
    disk: Disk<'a>,
    rings: Vec<Ring>,
    /// A client that has declined the protocol features, as QEMU before 7.2 does, enables none.
    enables_new_rings: bool,
    /// The ring that goes first in the next turn.
    first_ring: usize,
    memory: Memory,
    features: Features,
    protocol: ProtocolFeatures,
    /// Where the client hears of a new size.
    notices: Option<Arc<OwnedFd>>,
    /// The size in sectors that it last read, unless it has been asked to read again.
    told_capacity: Option<u64>,
}

/// Serves one connection to its end.
pub(in crate::server) fn serve(
    shared: &Shared,
    seat: &Seat<'_>,
    socket: OwnedFd,
    device: Device,
    name: &str,
    dialect: Dialect,
) -> Result<()> {
    let epoll = epoll::create(CreateFlags::CLOEXEC)?;
    epoll::add(&epoll, &socket, EventData::new_u64(MESSAGE), EventFlags::IN)?;
    let mut session = Session {
        shared,
        seat,
        socket,
        epoll,
        memory: Memory::new(device.clone()),
        disk: Disk::new(shared, device, name, dialect),
        rings: Vec::new(),
        enables_new_rings: false,
        first_ring: 0,
        features: Features::empty(),
        protocol: ProtocolFeatures::empty(),
        notices: None,
        told_capacity: None,
    };
    // Waiting for the first message puts a deadline on it.
    session.obey()?;
    session.run()
}

impl<'a> Session<'a> {
    fn patience(&self) -> Deadline<'a> {
        Deadline::after(HANDSHAKE_TIMEOUT)
            .waiting_for("the client")
            .with_stop_event(self.shared.stop_event.as_fd())
    }

    fn run(&mut self) -> Result<()> {
        while !self.shared.is_stopping() {
            for _ in 0..TURNS_PER_LOOK {
                let had_work = self.turn()?;
                if self.disk.engine.pace(had_work).is_some() {
                    self.sleep()?;
                    break;
                }
            }
            self.look()?;
        }
        self.drain();
        Ok(())
    }

    /// Returns whether anything happened.
    #[inline]
    fn turn(&mut self) -> Result<bool> {
        let mut had_work = false;
        for index in (self.first_ring..self.rings.len()).chain(0..self.first_ring) {
            let (ring, mut taken) = (&mut self.rings[index], 0);
            while taken < BATCH
                && let Some(head) = ring.peek()?
                && self.disk.start(&self.memory, ring, index, head)?
            {
                taken += 1;
            }
            if taken != 0 {
                (had_work, self.first_ring) = (true, index + 1);
                ring.publish();
            }
        }
        if self.disk.engine.poll() {
            self.collect();
            had_work = true;
        }
        Ok(had_work)
    }

    #[inline]
    fn collect(&mut self) {
        self.disk.collect(&mut self.rings);
        self.rings.iter_mut().for_each(Ring::publish);
    }

    /// Ends every request in flight.
    fn drain(&mut self) {
        while self.disk.engine.outstanding() != 0 {
            self.disk.engine.wait();
            self.collect();
        }
    }

    fn sleep(&mut self) -> Result<()> {
        self.rings.iter_mut().for_each(|ring| ring.ask_for_kicks(true));
        let mut is_waiting = false;
        for ring in &mut self.rings {
            is_waiting |= ring.peek()?.is_some();
        }
        let is_polled = self.rings.iter().any(|ring| matches!(ring.kick, Some(Kick::Polled)));
        // A request that waits for room is tried again, even if no other ends meanwhile.
        if !is_waiting || self.disk.is_held_up {
            self.disk.engine.sleep(
                self.epoll.as_fd(),
                PollFlags::IN,
                (is_waiting || is_polled).then_some(RETRY),
            )?;
        }
        self.rings.iter_mut().for_each(|ring| ring.ask_for_kicks(false));
        Ok(())
    }

    /// Clears the kicks, which are edges and so need no read, and obeys a message if there is one.
    fn look(&mut self) -> Result<()> {
        let mut events = [MaybeUninit::<Event>::uninit(); MAX_RINGS as usize + 1];
        let (ready, _) = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default()))?;
        if ready.iter().any(|event| event.data.u64() == MESSAGE) { self.obey() } else { Ok(()) }
    }
}
