//! Handles the messages on the vhost-user control socket.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

use blkring_drivers::virtio::Features;
use rustix::event::epoll::{self, EventData, EventFlags};
use zerocopy::IntoBytes;

use super::memory::MAX_REGIONS;
use super::messages::{Message, send_config_change};
use super::ring::{Kick, Ring};
use super::session::{KICK_TOKEN, Session};
use super::{MAX_RINGS, inflight};
use crate::Result;
use crate::server::frontends::connection::ResizeHandler;
use crate::wire::vhost::{VringAddr, VringState};
use crate::wire::vhost_user::{
    CONFIG_HEADER_BYTES, F_PROTOCOL_FEATURES, Header, InflightRegion, MemoryRegion,
    PROTOCOL_F_INFLIGHT_SHMFD, ProtocolFeatures, Request,
};
use crate::wire::violation;

/// The ring's index, in the payload of `SET_VRING_KICK` and `SET_VRING_CALL`. QEMU cuts a larger
/// index down to these bits, so one such message can mean any of up to four rings.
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
        if request == Request::GetInflightFd {
            return self.create_inflight_log(message);
        }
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
        reply.map_or(Ok(()), |payload| message.reply(&self.socket, &payload, &[], self.deadline()))
    }

    /// The reply keeps the length of the request, which front ends pad in different ways.
    fn create_inflight_log(&self, mut message: Message) -> Result<()> {
        let mut region: InflightRegion = message.at(0)?;
        let file = inflight::create(&mut region)?;
        message.payload[..size_of_val(&region)].copy_from_slice(region.as_bytes());
        message.reply(&self.socket, &message.payload, &[file.as_fd()], self.deadline())
    }

    fn set_inflight_log(&mut self, message: &mut Message) -> Result<()> {
        let logs = inflight::open(message.at(0)?, &message.take_fd()?)?;
        self.ring(logs.len() as u32 - 1)?;
        self.disk.drain(&mut self.rings);
        let mut logs = logs.into_iter();
        for ring in &mut self.rings {
            ring.unmap();
            ring.set_log(logs.next());
        }
        Ok(())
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
            Request::GetProtocolFeatures => {
                number(ProtocolFeatures::all().bits() | PROTOCOL_F_INFLIGHT_SHMFD)
            }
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
                self.disk.add_region(message.at(REGIONS_OFFSET)?, &message.take_fd()?)?
            }
            Request::RemMemReg => {
                let key = |it: MemoryRegion| (it.guest_address, it.user_address, it.len);
                let removed = key(message.at(REGIONS_OFFSET)?);
                self.disk.retain_regions(&mut self.rings, |region| key(region) != removed);
            }
            Request::SetMemTable => self.set_mem_table(message)?,
            Request::SetInflightFd => self.set_inflight_log(message)?,
            _ => return self.apply_to_ring(request, message),
        }
        self.rings.iter_mut().for_each(|ring| ring.remap(self.disk.memory(), self.features));
        Ok(())
    }

    /// Handles a request that has no reply payload, and affects at most one ring.
    fn apply_to_ring(&mut self, request: Request, message: &mut Message) -> Result<()> {
        match request {
            Request::SetVringNum => {
                let VringState { index, num: size } = message.at(0)?;
                self.reconfigure(index, |ring| ring.set_size(size))??;
            }
            Request::SetVringBase => {
                let VringState { index, num: base } = message.at(0)?;
                self.reconfigure(index, |ring| ring.set_base(base as u16))?;
            }
            Request::SetVringAddr => {
                let addresses: VringAddr = message.at(0)?;
                self.reconfigure(addresses.index, |ring| ring.addresses = Some(addresses))?;
                self.last_addressed_ring = addresses.index;
            }
            Request::SetVringEnable => {
                let VringState { index, num: on } = message.at(0)?;
                self.reconfigure(index, |ring| ring.is_enabled = on != 0)?;
            }
            Request::SetVringKick => {
                let number: u64 = message.at(0)?;
                let kick = match number & VRING_NOFD {
                    0 => Kick::Event(check_eventfd(message.take_fd()?)?),
                    _ => Kick::Polled,
                };
                // QEMU sends a ring's kick straight after its addresses, which have the whole index.
                let (short_index, last) = (number & VRING_INDEX_MASK, self.last_addressed_ring);
                let is_last = u64::from(last) & VRING_INDEX_MASK == short_index;
                self.set_kick(if is_last { last } else { short_index as u32 }, Some(kick))?;
            }
            Request::SetVringCall => {
                let short_index = (message.at::<u64>(0)? & VRING_INDEX_MASK) as usize;
                let call = message.fds.pop().map(check_eventfd).transpose()?.map(Rc::new);
                self.ring(short_index as u32)?;
                let rings =
                    self.rings[short_index..].iter_mut().step_by(VRING_INDEX_MASK as usize + 1);
                let candidates = rings.len();
                rings.for_each(|ring| ring.set_call(call.clone(), candidates));
            }
            // `SET_OWNER` and `RESET_OWNER` need no action. The eventfd of `SET_VRING_ERR` is not
            // used, because an error closes the connection instead.
            _ => {}
        }
        Ok(())
    }

    fn set_mem_table(&mut self, message: &Message) -> Result<()> {
        if message.at::<u32>(0)? as usize != message.fds.len() {
            return Err(violation("SET_MEM_TABLE needs one file descriptor for each region"));
        }
        self.disk.retain_regions(&mut self.rings, |_| false);
        // The old regions must be released first, because a device can map only so much.
        self.rings.iter_mut().for_each(Ring::unmap);
        for (index, fd) in message.fds.iter().enumerate() {
            self.disk
                .add_region(message.at(REGIONS_OFFSET + index * size_of::<MemoryRegion>())?, fd)?;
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

    /// Waits for the requests in flight, and then changes a ring.
    fn reconfigure<T>(&mut self, index: u32, change: impl FnOnce(&mut Ring) -> T) -> Result<T> {
        self.disk.drain(&mut self.rings);
        let ring = self.ring(index)?;
        ring.unmap();
        let result = change(ring);
        self.rings[index as usize].remap(self.disk.memory(), self.features);
        Ok(result)
    }

    /// Starts a ring with `kick`, or stops it with `None`.
    fn set_kick(&mut self, index: u32, kick: Option<Kick>) -> Result<()> {
        if let Some(Kick::Event(old)) = self.ring(index)?.kick.take() {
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
        self.reconfigure(index, |ring| ring.kick = kick)
    }
}
