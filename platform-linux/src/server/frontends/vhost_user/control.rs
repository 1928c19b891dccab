//! Handles the messages on the vhost-user control socket.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use blkring_drivers::virtio::Features;
use rustix::event::epoll::{self, EventData, EventFlags};
use zerocopy::IntoBytes;

use super::MAX_RINGS;
use super::memory::MAX_REGIONS;
use super::messages::{Message, send_config_change};
use super::ring::{Kick, Ring};
use super::session::{KICK_TOKEN, Session};
use crate::Result;
use crate::server::frontends::connection::ResizeHandler;
use crate::wire::vhost::{VringAddr, VringState};
use crate::wire::vhost_user::{
    CONFIG_HEADER_BYTES, F_PROTOCOL_FEATURES, Header, MemoryRegion, ProtocolFeatures, Request,
};
use crate::wire::violation;

/// The ring's index, in the payload of `SET_VRING_KICK` and `SET_VRING_CALL`.
const VRING_INDEX_MASK: u64 = 0xff;
/// The flag in that payload which says that no eventfd is attached, so the ring must be polled.
const VRING_NOFD: u64 = 1 << 8;
/// The offset of the first region in the payloads of `SET_MEM_TABLE`, `ADD_MEM_REG` and
/// `REM_MEM_REG`.
const REGIONS_OFFSET: usize = 8;

/// Rejects a descriptor that is not an eventfd. Another kind of file could block this thread, or
/// always be ready and keep it from sleeping.
fn check_eventfd(fd: OwnedFd) -> Result<OwnedFd> {
    match std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd())) {
        Ok(kind) if kind.as_os_str() != "anon_inode:[eventfd]" => {
            Err(violation("a ring's kick or call descriptor is not an eventfd"))
        }
        _ => Ok(fd),
    }
}

impl Session<'_> {
    /// Receives one message, handles it, and sends the reply if one is due.
    pub(super) fn handle_message(&mut self) -> Result<()> {
        let mut message = Message::receive(&self.socket, self.deadline())?;
        let Header { request: number, flags, .. } = message.header;
        let request = Request::from_number(number)
            .ok_or_else(|| violation(format_args!("unknown vhost-user request {number}")))?;
        let reply = match self.query(request, &message)? {
            None => {
                self.apply(request, &mut message)?;
                // `SET_CONFIG` always fails, because no configuration field is writable.
                let status = u64::from(request == Request::SetConfig);
                let needs_ack = self.protocol.contains(ProtocolFeatures::REPLY_ACK)
                    && flags & Header::NEED_REPLY != 0;
                needs_ack.then(|| status.as_bytes().to_vec())
            }
            payload => payload,
        };
        self.update_resize_handler();
        reply.map_or(Ok(()), |payload| message.reply(&self.socket, &payload, self.deadline()))
    }

    /// Enables resize notifications only while a ring is started, because a client whose rings are
    /// all stopped must not be sent messages. A resize that it missed is reported when a ring
    /// starts.
    fn update_resize_handler(&mut self) {
        let can_notify = self.protocol.contains(ProtocolFeatures::CONFIG)
            && self.rings.iter().any(|ring| ring.kick.is_some());
        let backend_channel = self.backend_channel.as_ref().filter(|_| can_notify);
        let handler = |channel| -> ResizeHandler {
            Box::new(move || send_config_change(Arc::as_ref(&channel)))
        };
        self.connection.set_resize_handler(backend_channel.cloned().map(handler));
        let capacity = || self.disk.config().capacity.get();
        if let Some(backend_channel) = backend_channel
            && self.reported_sectors.take_if(|reported| *reported != capacity()).is_some()
        {
            send_config_change(backend_channel);
        }
    }

    /// Handles a request that has a reply payload, and returns that. Returns `None` for any other
    /// request.
    fn query(&mut self, request: Request, message: &Message) -> Result<Option<Vec<u8>>> {
        let number = |number: u64| number.as_bytes().to_vec();
        Ok(Some(match request {
            Request::GetFeatures => number(self.disk.features().bits() | F_PROTOCOL_FEATURES),
            Request::GetProtocolFeatures => number(ProtocolFeatures::all().bits()),
            Request::GetQueueNum => number(MAX_RINGS.into()),
            Request::GetMaxMemSlots => number(MAX_REGIONS as u64),
            Request::GetConfig => {
                let [offset, _size, _flags]: [u32; 3] = message.at(0)?;
                let (config, mut payload) = (self.disk.config(), message.payload.clone());
                self.reported_sectors = Some(config.capacity.get());
                let known = config.as_bytes().iter().skip(offset as usize).copied();
                let values = known.chain(std::iter::repeat(0));
                payload[CONFIG_HEADER_BYTES..].iter_mut().zip(values).for_each(|(to, it)| *to = it);
                payload
            }
            Request::GetVringBase => {
                let index: u32 = message.at(0)?;
                self.set_kick(index, None)?;
                VringState { index, num: self.ring(index)?.base().into() }.as_bytes().to_vec()
            }
            _ => return Ok(None),
        }))
    }

    /// Handles a request that has no reply payload.
    fn apply(&mut self, request: Request, message: &mut Message) -> Result<()> {
        match request {
            Request::SetFeatures => {
                let bits = message.at(0)?;
                if bits & F_PROTOCOL_FEATURES == 0 {
                    self.rings.iter_mut().for_each(|ring| ring.is_enabled = true);
                    self.enables_new_rings = true;
                }
                self.features = Features::from_bits_truncate(bits) & self.disk.features();
                self.disk.is_write_through = !self.features.contains(Features::FLUSH);
            }
            Request::SetProtocolFeatures => {
                self.protocol = ProtocolFeatures::from_bits_truncate(message.at(0)?);
            }
            Request::SetBackendReqFd => self.backend_channel = Some(Arc::new(message.take_fd()?)),
            Request::AddMemReg => {
                self.memory.add(message.at(REGIONS_OFFSET)?, &message.take_fd()?)?
            }
            Request::RemMemReg => {
                self.drain();
                self.memory.remove(message.at(REGIONS_OFFSET)?);
            }
            Request::SetMemTable => self.set_mem_table(message)?,
            Request::SetVringNum => {
                let VringState { index, num: size } = message.at(0)?;
                self.drained_ring(index)?.set_size(size)?;
            }
            Request::SetVringBase => {
                let VringState { index, num: base } = message.at(0)?;
                self.drained_ring(index)?.set_base(base as u16);
            }
            Request::SetVringAddr => {
                let addresses: VringAddr = message.at(0)?;
                self.drained_ring(addresses.index)?.addresses = Some(addresses);
            }
            Request::SetVringEnable => {
                let VringState { index, num: on } = message.at(0)?;
                self.drained_ring(index)?.is_enabled = on != 0;
            }
            Request::SetVringKick => {
                let number: u64 = message.at(0)?;
                let kick = match number & VRING_NOFD {
                    0 => Kick::Event(check_eventfd(message.take_fd()?)?),
                    _ => Kick::Polled,
                };
                self.set_kick((number & VRING_INDEX_MASK) as u32, Some(kick))?;
            }
            Request::SetVringCall => {
                let index = (message.at::<u64>(0)? & VRING_INDEX_MASK) as u32;
                self.ring(index)?.set_call(message.fds.pop().map(check_eventfd).transpose()?);
            }
            // `SET_OWNER` and `RESET_OWNER` need no action. The eventfd of `SET_VRING_ERR` is not
            // used, because an error closes the connection instead.
            _ => {}
        }
        self.remap_rings();
        Ok(())
    }

    fn remap_rings(&mut self) {
        self.rings.iter_mut().for_each(|ring| ring.remap(&self.memory, self.features));
    }

    fn set_mem_table(&mut self, message: &Message) -> Result<()> {
        if message.at::<u32>(0)? as usize != message.fds.len() {
            return Err(violation("SET_MEM_TABLE needs one file descriptor for each region"));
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
            return Err(violation(format_args!("ring index {index} is out of range")));
        }
        let count = self.rings.len().max(index as usize + 1);
        self.rings.resize_with(count, || Ring::new(self.enables_new_rings));
        Ok(&mut self.rings[index as usize])
    }

    /// Waits for the requests in flight, so that the returned ring can be reconfigured.
    fn drained_ring(&mut self, index: u32) -> Result<&mut Ring> {
        self.drain();
        self.ring(index)
    }

    /// Starts a ring with `kick`, or stops it with `None`.
    fn set_kick(&mut self, index: u32, kick: Option<Kick>) -> Result<()> {
        if let Some(Kick::Event(old)) = self.drained_ring(index)?.kick.take() {
            // Closing the eventfd would not remove it from epoll, because the client still has it
            // open.
            epoll::delete(&self.epoll, old)?;
        }
        if let Some(Kick::Event(kick)) = &kick {
            epoll::add(
                &self.epoll,
                kick,
                EventData::new_u64(KICK_TOKEN),
                EventFlags::IN | EventFlags::ET,
            )?;
        }
        self.ring(index)?.kick = kick;
        self.remap_rings();
        Ok(())
    }
}
