//! What each vhost-user request does.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use blkring_drivers::virtio::Features;
use rustix::event::epoll::{self, EventData, EventFlags};
use zerocopy::IntoBytes;

use super::memory::MAX_REGIONS;
use super::messages::{Message, announce_change};
use super::ring::{Kick, Ring};
use super::{KICK, MAX_RINGS, Session};
use crate::Result;
use crate::wire::vhost_user::{
    CONFIG_HEADER_BYTES, F_PROTOCOL_FEATURES, Header, MemoryRegion, ProtocolFeatures, Request,
};
use crate::wire::violation;

/// In the number that comes with a ring's eventfd: which ring it is.
const RING_INDEX_MASK: u64 = 0xff;
/// In that number: there is no eventfd, and the ring is to be polled.
const NO_EVENT: u64 = 1 << 8;
/// Where the descriptions of regions start, in each request that has some.
const REGIONS_OFFSET: usize = 8;

/// Any other kind of file could block the thread, or keep it from sleeping.
fn checked_event(fd: OwnedFd) -> Result<OwnedFd> {
    match std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd())) {
        Ok(kind) if kind.as_os_str() != "anon_inode:[eventfd]" => {
            Err(violation("a ring's notifier is not an eventfd"))
        }
        _ => Ok(fd),
    }
}

impl Session<'_> {
    /// Receives one message and carries it out.
    pub(super) fn obey(&mut self) -> Result<()> {
        let mut message = Message::receive(&self.socket, self.patience())?;
        let Header { request: number, flags, .. } = message.header;
        let request = Request::from_number(number)
            .ok_or_else(|| violation(format_args!("unknown vhost-user request {number}")))?;
        let reply = match self.answer(request, &message)? {
            None => {
                self.carry_out(request, &mut message)?;
                // No field of the configuration can be written.
                let refusal = u64::from(request == Request::SetConfig);
                let acknowledges = self.protocol.contains(ProtocolFeatures::REPLY_ACK)
                    && flags & Header::NEED_REPLY != 0;
                acknowledges.then(|| refusal.as_bytes().to_vec())
            }
            body => body,
        };
        self.follow_rings();
        reply.map_or(Ok(()), |body| message.reply(&self.socket, &body, self.patience()))
    }

    /// A client whose rings are all stopped must be sent nothing, so it hears of a new size when
    /// one starts.
    fn follow_rings(&mut self) {
        let listens = self.protocol.contains(ProtocolFeatures::CONFIG)
            && self.rings.iter().any(|ring| ring.kick.is_some());
        let notices = self.notices.as_ref().filter(|_| listens);
        self.seat.set_notices(notices.cloned());
        let capacity = || self.disk.config().capacity.get();
        if let Some(notices) = notices
            && self.told_capacity.take_if(|told| *told != capacity()).is_some()
        {
            announce_change(notices);
        }
    }

    /// The reply to a request that has one.
    fn answer(&mut self, request: Request, message: &Message) -> Result<Option<Vec<u8>>> {
        let number = |number: u64| number.as_bytes().to_vec();
        Ok(Some(match request {
            Request::GetFeatures => number(self.disk.features().bits() | F_PROTOCOL_FEATURES),
            Request::GetProtocolFeatures => number(ProtocolFeatures::all().bits()),
            Request::GetQueueNum => number(MAX_RINGS.into()),
            Request::GetMaxMemSlots => number(MAX_REGIONS as u64),
            Request::GetConfig => {
                let [offset, _size, _flags]: [u32; 3] = message.at(0)?;
                let (config, mut body) = (self.disk.config(), message.body.clone());
                self.told_capacity = Some(config.capacity.get());
                let known = config.as_bytes().iter().skip(offset as usize).copied();
                let values = known.chain(std::iter::repeat(0));
                body[CONFIG_HEADER_BYTES..].iter_mut().zip(values).for_each(|(to, it)| *to = it);
                body
            }
            Request::GetVringBase => {
                let index: u32 = message.at(0)?;
                self.set_kick(index, None)?;
                [index, self.ring(index)?.position().into()].as_bytes().to_vec()
            }
            _ => return Ok(None),
        }))
    }

    fn carry_out(&mut self, request: Request, message: &mut Message) -> Result<()> {
        match request {
            Request::SetFeatures => {
                let bits = message.at(0)?;
                if bits & F_PROTOCOL_FEATURES == 0 {
                    self.rings.iter_mut().for_each(|ring| ring.is_enabled = true);
                    self.enables_new_rings = true;
                }
                self.features = Features::from_bits_truncate(bits) & self.disk.features();
                self.disk.writes_through = !self.features.contains(Features::FLUSH);
            }
            Request::SetProtocolFeatures => {
                self.protocol = ProtocolFeatures::from_bits_truncate(message.at(0)?);
            }
            Request::SetBackendReqFd => self.notices = Some(Arc::new(message.take_fd()?)),
            Request::AddMemReg => {
                self.memory.add(message.at(REGIONS_OFFSET)?, &message.take_fd()?)?
            }
            Request::RemMemReg => {
                self.drain();
                self.memory.remove(message.at(REGIONS_OFFSET)?);
            }
            Request::SetMemTable => self.set_table(message)?,
            Request::SetVringNum => {
                let [index, size] = message.at(0)?;
                self.drained_ring(index)?.set_size(size)?;
            }
            Request::SetVringBase => {
                let [index, position]: [u32; 2] = message.at(0)?;
                self.drained_ring(index)?.set_position(position as u16);
            }
            Request::SetVringAddr => {
                self.drained_ring(message.at(0)?)?.addresses = Some(message.at(8)?)
            }
            Request::SetVringEnable => {
                let [index, on]: [u32; 2] = message.at(0)?;
                self.drained_ring(index)?.is_enabled = on != 0;
            }
            Request::SetVringKick => {
                let number: u64 = message.at(0)?;
                let kick = match number & NO_EVENT {
                    0 => Kick::Event(checked_event(message.take_fd()?)?),
                    _ => Kick::Polled,
                };
                self.set_kick((number & RING_INDEX_MASK) as u32, Some(kick))?;
            }
            Request::SetVringCall => {
                let index = (message.at::<u64>(0)? & RING_INDEX_MASK) as u32;
                self.ring(index)?.set_call(message.fds.pop().map(checked_event).transpose()?);
            }
            // There is no owner to record, and no error to signal: a faulty client is dropped.
            _ => {}
        }
        self.locate_rings();
        Ok(())
    }

    fn locate_rings(&mut self) {
        self.rings.iter_mut().for_each(|ring| ring.locate(&self.memory, self.features));
    }

    fn set_table(&mut self, message: &Message) -> Result<()> {
        if message.at::<u32>(0)? as usize != message.fds.len() {
            return Err(violation("a memory table lacks a descriptor for each region"));
        }
        self.drain();
        self.memory.clear();
        for (index, fd) in message.fds.iter().enumerate() {
            self.memory.add(message.at(REGIONS_OFFSET + index * size_of::<MemoryRegion>())?, fd)?;
        }
        Ok(())
    }

    fn ring(&mut self, index: u32) -> Result<&mut Ring> {
        if index >= MAX_RINGS.into() {
            return Err(violation(format_args!("there is no ring {index}")));
        }
        let count = self.rings.len().max(index as usize + 1);
        self.rings.resize_with(count, || Ring::new(self.enables_new_rings));
        Ok(&mut self.rings[index as usize])
    }

    /// A ring that may be changed, since no request is in flight.
    fn drained_ring(&mut self, index: u32) -> Result<&mut Ring> {
        self.drain();
        self.ring(index)
    }

    /// A ring is started for as long as it has a kick.
    fn set_kick(&mut self, index: u32, kick: Option<Kick>) -> Result<()> {
        if let Some(Kick::Event(old)) = self.drained_ring(index)?.kick.take() {
            // The client holds the same file open, so closing it would not end the watch.
            epoll::delete(&self.epoll, old)?;
        }
        if let Some(Kick::Event(kick)) = &kick {
            epoll::add(
                &self.epoll,
                kick,
                EventData::new_u64(KICK),
                EventFlags::IN | EventFlags::ET,
            )?;
        }
        self.ring(index)?.kick = kick;
        self.locate_rings();
        Ok(())
    }
}
