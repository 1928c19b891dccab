//! Serves the model as a vhost-user backend, to test what qemu-storage-daemon cannot: packed rings,
//! zones, fewer protocol features, and malformed replies.

use std::io::{IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

use super::ring::Ring;
use super::{Model, feature};

const PROTOCOL_FEATURES: u64 = 1 << 30;
const NEED_REPLY: u32 = 8;
const POLL_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

/// The protocol behaviour of a [`Backend`].
#[derive(Clone, Copy, Debug)]
pub struct BackendOptions {
    /// The protocol features that it offers.
    pub protocol: u64,
    /// A request number, and the raw bytes to send instead of the reply to that request.
    pub reply_override: Option<(u32, &'static [u8])>,
}

impl BackendOptions {
    /// Offers `MQ` and `CONFIG`, but not `CONFIGURE_MEM_SLOTS` or `REPLY_ACK`.
    pub const MINIMAL: Self = Self { protocol: 1 | 1 << 9, reply_override: None };
    /// Offers `MQ`, `CONFIG`, `CONFIGURE_MEM_SLOTS` and `REPLY_ACK`.
    pub const FULL: Self =
        Self { protocol: Self::MINIMAL.protocol | 1 << 3 | 1 << 15, reply_override: None };
}

/// A thread that serves one client after another. Dropping it panics if the model has panicked.
pub struct Backend {
    directory: TempDir,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Backend {
    /// Listens on a new socket.
    pub fn start(model: &Model, options: BackendOptions) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(directory.path().join("socket")).unwrap();
        let is_stopping = Arc::new(AtomicBool::new(false));
        let (model, stop) = (model.clone(), is_stopping.clone());
        let thread = std::thread::spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                if poll(&mut [PollFd::new(&listener, PollFlags::IN)], Some(&POLL_INTERVAL)) == Ok(1)
                {
                    Client::new(&model, options, listener.accept().unwrap().0).serve(&stop);
                }
            }
        });
        Self { directory, is_stopping, thread: Some(thread) }
    }

    /// Its URI, with `keys` after the question mark.
    pub fn uri(&self, keys: &str) -> String {
        super::daemon::uri(&self.directory.path().join("socket"), keys)
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || std::thread::panicking(), "the backend has panicked");
    }
}

#[derive(Default)]
struct Queue {
    ring: Ring,
    kick: Option<OwnedFd>,
    call: Option<OwnedFd>,
}

struct Client<'a> {
    model: &'a Model,
    options: BackendOptions,
    socket: UnixStream,
    queues: Vec<Queue>,
}

impl<'a> Client<'a> {
    fn new(model: &'a Model, options: BackendOptions, socket: UnixStream) -> Self {
        model.set_manual_processing();
        let mut state = model.lock();
        state.reset();
        state.memory.clear();
        // vhost-user has no device status here, so the model stays at `FEATURES_OK`, where queues
        // may be enabled.
        state.write_status(1 | 2 | 8);
        Self {
            model,
            options,
            socket,
            queues: state.rings.iter().map(|_| Queue::default()).collect(),
        }
    }

    /// Serves the client. After it disconnects, this completes the requests in flight before it
    /// closes the socket, as a real backend does.
    fn serve(mut self, stop: &AtomicBool) {
        let mut is_connected = true;
        while !stop.load(Ordering::Relaxed) && (is_connected || self.model.lock().in_flight() != 0)
        {
            let kicks = self.queues.iter().flat_map(|queue| &queue.kick);
            let mut fds: Vec<_> = kicks.map(|kick| PollFd::new(kick, PollFlags::IN)).collect();
            fds.extend(is_connected.then(|| PollFd::new(&self.socket, PollFlags::IN)));
            let _ = poll(&mut fds, Some(&POLL_INTERVAL));
            let has_message = is_connected && !fds.last().unwrap().revents().is_empty();
            self.process_queues();
            is_connected &= !has_message || self.handle_message();
        }
    }

    fn process_queues(&self) {
        for (index, queue) in (0..).zip(&self.queues) {
            if queue.kick.as_ref().is_some_and(|kick| rustix::io::read(kick, &mut [0; 8]).is_ok()) {
                self.model.kick(index);
            }
        }
        let interrupts = self.model.process_queues();
        for (_, queue) in
            self.queues.iter().enumerate().filter(|(index, _)| interrupts >> index & 1 != 0)
        {
            blkring::backend::signal(queue.call.as_ref().unwrap());
        }
    }

    /// Handles one message. Returns false once the client has disconnected.
    fn handle_message(&mut self) -> bool {
        let mut header = [0u32; 3];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(8))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let target = &mut [IoSliceMut::new(header.as_mut_bytes())];
        if !recvmsg(&self.socket, target, &mut control, RecvFlags::WAITALL)
            .is_ok_and(|got| got.bytes == 12)
        {
            return false;
        }
        let mut fds = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }
        let [request, flags, size] = header;
        let mut body = vec![0; size as usize];
        self.socket.read_exact(&mut body).unwrap();
        assert!(flags & NEED_REPLY == 0 || self.options.protocol & 1 << 3 != 0);
        let acknowledgement = (flags & NEED_REPLY != 0).then(|| vec![0; 8]);
        let reply = self.handle_request(request, &body, fds).or(acknowledgement);
        let bytes = match (self.options.reply_override, reply) {
            (Some((overridden, bytes)), _) if overridden == request => bytes.to_vec(),
            (_, Some(reply)) => [[request, 5, reply.len() as u32].as_bytes(), &reply].concat(),
            (_, None) => Vec::new(),
        };
        self.socket.write_all(&bytes).is_ok()
    }

    fn handle_request(
        &mut self,
        request: u32,
        body: &[u8],
        mut fds: Vec<OwnedFd>,
    ) -> Option<Vec<u8>> {
        let mut state = self.model.lock();
        let u32_at = |at: usize| u32::read_from_prefix(&body[at..]).unwrap().0;
        let u64_at = |at: usize| u64::read_from_prefix(&body[at..]).unwrap().0;
        let u64_reply = |value: u64| Some(value.as_bytes().to_vec());
        match request {
            1 => return u64_reply(state.disk.geometry.features | PROTOCOL_FEATURES),
            2 => {
                assert_eq!(u64_at(0) & feature::ACCESS_PLATFORM, 0, "there is no IOTLB");
                state.set_driver_features(u64_at(0) & !PROTOCOL_FEATURES);
            }
            3 => {}
            5 => {
                assert!((1..=8).contains(&fds.len()) && fds.len() == u32_at(0) as usize);
                assert_eq!(
                    state.in_flight(),
                    0,
                    "the memory table was replaced with requests in flight"
                );
                state.memory.clear();
                for (at, fd) in (8..).step_by(32).zip(&fds) {
                    state.memory.add(u64_at(at), u64_at(at + 8), fd, u64_at(at + 24));
                }
            }
            8 => self.queues[u32_at(0) as usize].ring.size = u32_at(4) as u16,
            9 => {
                let ring = &mut self.queues[u32_at(0) as usize].ring;
                (ring.descriptors, ring.device_area, ring.driver_area) =
                    (u64_at(8), u64_at(16), u64_at(24));
            }
            10 => assert_eq!(
                u32_at(4),
                if state.observed.features & feature::PACKED == 0 { 0 } else { 0x8000_8000 }
            ),
            11 => {
                self.queues[u32_at(0) as usize].kick = None;
                return Some(body.to_vec());
            }
            12 => self.queues[u32_at(0) as usize].kick = fds.pop(),
            13 => self.queues[u32_at(0) as usize].call = fds.pop(),
            15 => return u64_reply(self.options.protocol),
            16 => assert_eq!(u64_at(0) & !self.options.protocol, 0),
            17 => return u64_reply(self.queues.len() as u64),
            18 => state.enable(u32_at(0) as u16, self.queues[u32_at(0) as usize].ring),
            24 => return Some([&body[..12], &state.disk.config()[..u32_at(4) as usize]].concat()),
            25 => state.disk.writeback = body[12],
            36..=38 if self.options.protocol & 1 << 15 == 0 => {
                panic!("CONFIGURE_MEM_SLOTS was not offered")
            }
            36 => return u64_reply(64),
            37 => state.memory.add(u64_at(8), u64_at(16), &fds[0], u64_at(32)),
            38 => state.memory.remove(u64_at(8)),
            _ => panic!("request {request} was not negotiated"),
        }
        None
    }
}
