//! A connection with its protocol features: memory, and the backend's own requests.

use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::slice;
use std::sync::Mutex;

use zerocopy::{FromBytes, IntoBytes};

use super::socket::{Socket, State};
use crate::backends::virtio::vhost::memory::{Region, Table};
use crate::sys::sync::lock;
use crate::wire::vhost_user;
use crate::wire::vhost_user::Layout;
use crate::wire::vhost_user::{Header, Protocol, Request};
use crate::{Error, ErrorKind, RequestError, Result};

pub(super) struct Session {
    pub socket: Socket,
    protocol: Protocol,
    /// The virtio features that the backend offers.
    pub features: u64,
    pub max_queues: u64,
    pub max_regions: u64,
    notices: Option<Mutex<Notices>>,
}

impl Session {
    pub(super) fn start(socket: Socket, wanted: Protocol) -> Result<Self> {
        let features =
            socket.ask_number(Request::GetFeatures).map_err(|error| match error.kind() {
                ErrorKind::TimedOut => {
                    Error::from(error).hint("another client may be connected to it")
                }
                _ => error.into(),
            })?;
        let offered = match features & vhost_user::HAS_PROTOCOL_FEATURES {
            0 => 0,
            _ => socket.ask_number(Request::GetProtocolFeatures)?,
        };
        let protocol = Protocol::from_bits_truncate(offered) & wanted;
        if !protocol.contains(Protocol::CONFIG) {
            let cause = "the backend is no block device: it lacks VHOST_USER_PROTOCOL_F_CONFIG";
            return Err(Error::new(ErrorKind::Unsupported, cause));
        }
        socket.tell(Request::SetProtocolFeatures, protocol.bits().as_bytes(), &[], false)?;
        let number = |feature, request, otherwise| match protocol.contains(feature) {
            true => socket.ask_number(request),
            false => Ok(otherwise),
        };
        let max_queues = number(Protocol::MQ, Request::GetQueueNum, 1)?;
        let table_regions = vhost_user::TABLE_REGIONS as u64;
        let max_regions =
            number(Protocol::CONFIGURE_MEM_SLOTS, Request::GetMaxMemSlots, table_regions)?;

        let mut session =
            Self { socket, protocol, features, max_queues, max_regions, notices: None };
        session.tell(Request::SetOwner, &[], &[])?;
        if protocol.contains(Protocol::BACKEND_REQ) {
            let (ours, theirs) = UnixStream::pair()?;
            ours.set_nonblocking(true)?;
            session.tell(Request::SetBackendReqFd, &[], &[theirs.as_fd()])?;
            session.notices =
                Some(Mutex::new(Notices { stream: ours, unread: Vec::new(), changes: 0 }));
        }
        Ok(session)
    }

    pub(super) fn has_slots(&self) -> bool {
        self.protocol.contains(Protocol::CONFIGURE_MEM_SLOTS)
    }

    pub(super) fn tell(
        &self,
        request: Request,
        body: &[u8],
        fds: &[BorrowedFd<'_>],
    ) -> Result<(), RequestError> {
        self.socket.tell(request, body, fds, self.protocol.contains(Protocol::REPLY_ACK))
    }

    /// How many changes of configuration the backend has announced.
    pub(super) fn config_changes(&self) -> u32 {
        self.notices.as_ref().map_or(0, |notices| lock(notices).read())
    }

    fn set_table(&self, regions: &[Region]) -> Result<(), RequestError> {
        let fds: Vec<_> = regions.iter().map(|region| region.file.as_fd()).collect();
        self.tell(Request::SetMemTable, &regions_body(regions.len(), regions), &fds)
    }
}

impl Table for Session {
    fn add(&self, new: &Region, all: &[Region]) -> Result<()> {
        if !self.has_slots() {
            return Ok(self.set_table(all)?);
        }
        Ok(self.tell(
            Request::AddMemReg,
            &regions_body(0, slice::from_ref(new)),
            &[new.file.as_fd()],
        )?)
    }

    fn remove(&self, old: &Region, rest: &[Region]) -> Result<()> {
        let outcome = if self.has_slots() {
            self.tell(Request::RemMemReg, &regions_body(0, slice::from_ref(old)), &[])
        } else {
            self.set_table(rest)
        };
        match outcome {
            Err(error) if self.socket.state() != State::Closed => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn is_alive(&self) -> bool {
        self.socket.state() == State::Open
    }
}

/// The socket on which the backend makes requests of its own.
struct Notices {
    stream: UnixStream,
    /// The start of a message whose end has not come yet.
    unread: Vec<u8>,
    changes: u32,
}

impl Notices {
    /// No request of the backend's is nearly as long.
    const MAX_BYTES: usize = 1024;

    fn read(&mut self) -> u32 {
        let mut bytes = [0; Self::MAX_BYTES];
        let len = self.stream.read(&mut bytes).unwrap_or(0);
        self.unread.extend(&bytes[..len]);
        while let Ok((header, body)) = Header::read_from_prefix(&self.unread) {
            let size = (header.size as usize).min(Self::MAX_BYTES);
            if body.len() < size {
                break;
            }
            self.unread.drain(..size_of::<Header>() + size);
            let is_change = header.request == vhost_user::CONFIG_CHANGE;
            self.changes = self.changes.wrapping_add(is_change.into());
            if header.flags & Header::NEED_REPLY != 0 {
                let refusal = u64::from(!is_change);
                // A backend that does not read its replies does without.
                let _ = self.stream.write(&vhost_user::message(
                    header.request,
                    Header::REPLY,
                    refusal.as_bytes(),
                ));
            }
        }
        self.changes
    }
}

/// A body of `count` and the description of each region.
///
/// The front end's own address serves the backend only to find the rings, so the DMA address
/// stands in for it, and rings are named as everything else is.
fn regions_body(count: usize, regions: &[Region]) -> Vec<u8> {
    let mut body = [count as u32, 0].as_bytes().to_vec();
    for &Region { dma_address, len, file_offset, .. } in regions {
        let layout =
            Layout { guest_address: dma_address, len, user_address: dma_address, file_offset };
        body.extend(layout.as_bytes());
    }
    body
}
