//! A vhost-user session: negotiating protocol features, sharing memory regions, and receiving the
//! backend's requests.

use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::slice;
use std::sync::Mutex;

use zerocopy::{FromBytes, IntoBytes};

use super::socket::{Socket, SocketState};
use crate::backends::virtio::Options;
use crate::backends::virtio::vhost::memory::{Region, RegionTable};
use crate::sys::sync::lock;
use crate::wire::vhost_user::{self, Header, MemoryRegion, ProtocolFeatures, Request};
use crate::{Error, ErrorKind, RequestError, Result};

pub(super) struct Session {
    pub socket: Socket,
    protocol: ProtocolFeatures,
    /// The virtio features that the backend offers.
    pub features: u64,
    pub max_queues: u64,
    pub max_regions: u64,
    backend_channel: Option<Mutex<BackendChannel>>,
}

impl Session {
    pub(super) fn start(
        socket: Socket,
        wanted: ProtocolFeatures,
        options: &Options,
    ) -> Result<Self> {
        let features =
            socket.get_u64(Request::GetFeatures).map_err(|error| match error.kind() {
                ErrorKind::TimedOut => {
                    let timeout = options.config.timeout;
                    Error::from(error).hint(format_args!(
                        "waited {timeout:?}; another client may be connected to it"
                    ))
                }
                _ => error.into(),
            })?;
        let offered = match features & vhost_user::F_PROTOCOL_FEATURES {
            0 => 0,
            _ => socket.get_u64(Request::GetProtocolFeatures)?,
        };
        let protocol = ProtocolFeatures::from_bits_truncate(offered) & wanted;
        if !protocol.contains(ProtocolFeatures::CONFIG) {
            let cause = "the backend is not a block device: it lacks VHOST_USER_PROTOCOL_F_CONFIG";
            return Err(Error::new(ErrorKind::Unsupported, cause));
        }
        socket.request_and_wait(
            Request::SetProtocolFeatures,
            protocol.bits().as_bytes(),
            &[],
            false,
        )?;
        let get_or_default = |feature, request, default| match protocol.contains(feature) {
            true => socket.get_u64(request),
            false => Ok(default),
        };
        let max_queues = get_or_default(ProtocolFeatures::MQ, Request::GetQueueNum, 1)?;
        let table_regions = vhost_user::MAX_MEM_TABLE_REGIONS as u64;
        let max_regions = get_or_default(
            ProtocolFeatures::CONFIGURE_MEM_SLOTS,
            Request::GetMaxMemSlots,
            table_regions,
        )?;

        let mut session =
            Self { socket, protocol, features, max_queues, max_regions, backend_channel: None };
        session.request_and_wait(Request::SetOwner, &[], &[])?;
        if protocol.contains(ProtocolFeatures::BACKEND_REQ) {
            let (ours, theirs) = UnixStream::pair()?;
            ours.set_nonblocking(true)?;
            session.request_and_wait(Request::SetBackendReqFd, &[], &[theirs.as_fd()])?;
            session.backend_channel = Some(Mutex::new(BackendChannel {
                stream: ours,
                partial_message: Vec::new(),
                config_changes: 0,
            }));
        }
        Ok(session)
    }

    pub(super) fn has_mem_slots(&self) -> bool {
        self.protocol.contains(ProtocolFeatures::CONFIGURE_MEM_SLOTS)
    }

    /// Sends a request that has no reply, and waits until the backend has processed it.
    pub(super) fn request_and_wait(
        &self,
        request: Request,
        payload: &[u8],
        fds: &[BorrowedFd<'_>],
    ) -> Result<(), RequestError> {
        self.socket.request_and_wait(
            request,
            payload,
            fds,
            self.protocol.contains(ProtocolFeatures::REPLY_ACK),
        )
    }

    /// The number of configuration changes that the backend has announced.
    pub(super) fn config_changes(&self) -> u32 {
        self.backend_channel.as_ref().map_or(0, |backend_channel| lock(backend_channel).poll())
    }

    fn set_mem_table(&self, regions: &[Region]) -> Result<(), RequestError> {
        let fds: Vec<_> = regions.iter().map(|region| region.file.as_fd()).collect();
        self.request_and_wait(Request::SetMemTable, &regions_payload(regions.len(), regions), &fds)
    }
}

impl RegionTable for Session {
    fn add(&self, new: &Region, all: &[Region]) -> Result<()> {
        if !self.has_mem_slots() {
            return Ok(self.set_mem_table(all)?);
        }
        Ok(self.request_and_wait(
            Request::AddMemReg,
            &regions_payload(0, slice::from_ref(new)),
            &[new.file.as_fd()],
        )?)
    }

    fn remove(&self, old: &Region, rest: &[Region]) -> Result<()> {
        let outcome = if self.has_mem_slots() {
            self.request_and_wait(
                Request::RemMemReg,
                &regions_payload(0, slice::from_ref(old)),
                &[],
            )
        } else {
            self.set_mem_table(rest)
        };
        match outcome {
            Err(error) if self.socket.state() != SocketState::Closed => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn is_alive(&self) -> bool {
        self.socket.state() == SocketState::Open
    }
}

/// The socket on which the backend sends its own requests, set up by `SET_BACKEND_REQ_FD`.
struct BackendChannel {
    stream: UnixStream,
    /// Received bytes that do not yet make up a whole message.
    partial_message: Vec<u8>,
    config_changes: u32,
}

impl BackendChannel {
    /// The longest payload that is accepted. Real backend requests are much shorter.
    const MAX_BYTES: usize = 1024;

    /// Handles the requests that have arrived, without blocking. Returns the total number of
    /// configuration changes so far.
    fn poll(&mut self) -> u32 {
        let mut bytes = [0; Self::MAX_BYTES];
        let len = self.stream.read(&mut bytes).unwrap_or(0);
        self.partial_message.extend(&bytes[..len]);
        while let Ok((header, payload)) = Header::read_from_prefix(&self.partial_message) {
            let size = (header.size as usize).min(Self::MAX_BYTES);
            if payload.len() < size {
                break;
            }
            self.partial_message.drain(..size_of::<Header>() + size);
            let is_change = header.request == vhost_user::BACKEND_CONFIG_CHANGE_MSG;
            self.config_changes = self.config_changes.wrapping_add(is_change.into());
            if header.flags & Header::NEED_REPLY != 0 {
                let status = u64::from(!is_change);
                // The socket is non-blocking, so if the backend does not read its replies, they are
                // dropped.
                let _ = self.stream.write(&vhost_user::message(
                    header.request,
                    Header::REPLY,
                    status.as_bytes(),
                ));
            }
        }
        self.config_changes
    }
}

/// The payload of `SET_MEM_TABLE`, `ADD_MEM_REG` or `REM_MEM_REG`. The last two have padding in
/// place of `count`.
///
/// The backend uses the front end's virtual address only to translate `SET_VRING_ADDR`. Sending the
/// DMA address in its place lets rings be identified by DMA address, like all other memory.
fn regions_payload(count: usize, regions: &[Region]) -> Vec<u8> {
    let mut payload = [count as u32, 0].as_bytes().to_vec();
    for &Region { dma_address, len, file_offset, .. } in regions {
        let region = MemoryRegion {
            guest_address: dma_address,
            len,
            user_address: dma_address,
            file_offset,
        };
        payload.extend(region.as_bytes());
    }
    payload
}
