//! The model as a vhost-user backend, for what qemu-storage-daemon lacks: packed rings, zones,
//! fewer protocol features, and bad manners.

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
const NAP: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

/// How a [`Backend`] speaks the protocol.
#[derive(Clone, Copy, Debug)]
pub struct Manners {
    /// The protocol features that it offers.
    pub protocol: u64,
    /// A request, and the bytes that it sends in place of any reply to that.
    pub garbles: Option<(u32, &'static [u8])>,
}

impl Manners {
    /// Several queues and a configuration, but no memory slots and no acknowledgements.
    pub const MINIMAL: Self = Self { protocol: 1 | 1 << 9, garbles: None };
    /// Those too.
    pub const FULL: Self =
        Self { protocol: Self::MINIMAL.protocol | 1 << 3 | 1 << 15, garbles: None };
}

/// A thread that serves one client after another. Dropping it passes on the model's panic, if any.
pub struct Backend {
    directory: TempDir,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Backend {
    /// Listens on a new socket.
    pub fn start(model: &Model, manners: Manners) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let listener = UnixListener::bind(directory.path().join("socket")).unwrap();
        let is_stopping = Arc::new(AtomicBool::new(false));
        let (model, stop) = (model.clone(), is_stopping.clone());
        let thread = std::thread::spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                if poll(&mut [PollFd::new(&listener, PollFlags::IN)], Some(&NAP)) == Ok(1) {
                    Client::new(&model, manners, listener.accept().unwrap().0).serve(&stop);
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
    manners: Manners,
    socket: UnixStream,
    queues: Vec<Queue>,
}

impl<'a> Client<'a> {
    fn new(model: &'a Model, manners: Manners, socket: UnixStream) -> Self {
        model.work_on_request_only();
        let mut state = model.lock();
        state.reset();
        state.memory.clear();
        // The protocol has no status, so the model stays where queues may be enabled.
        state.write_status(1 | 2 | 8);
        Self {
            model,
            manners,
            socket,
            queues: state.rings.iter().map(|_| Queue::default()).collect(),
        }
    }

    /// After the client has hung up it ends the requests that it has, as a real backend does.
    fn serve(mut self, stop: &AtomicBool) {
        let mut is_connected = true;
        while !stop.load(Ordering::Relaxed) && (is_connected || self.model.lock().unanswered() != 0)
        {
            let kicks = self.queues.iter().flat_map(|queue| &queue.kick);
            let mut fds: Vec<_> = kicks.map(|kick| PollFd::new(kick, PollFlags::IN)).collect();
            fds.extend(is_connected.then(|| PollFd::new(&self.socket, PollFlags::IN)));
            let _ = poll(&mut fds, Some(&NAP));
            let has_message = is_connected && !fds.last().unwrap().revents().is_empty();
            self.work();
            is_connected &= !has_message || self.handle_message();
        }
    }

    fn work(&self) {
        for (index, queue) in (0..).zip(&self.queues) {
            if queue.kick.as_ref().is_some_and(|kick| rustix::io::read(kick, &mut [0; 8]).is_ok()) {
                self.model.kick(index);
            }
        }
        let interrupts = self.model.work();
        for (_, queue) in
            self.queues.iter().enumerate().filter(|(index, _)| interrupts >> index & 1 != 0)
        {
            blkring::backend::signal(queue.call.as_ref().unwrap());
        }
    }

    /// Returns false once the client has hung up.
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
        assert!(flags & NEED_REPLY == 0 || self.manners.protocol & 1 << 3 != 0);
        let acknowledgement = (flags & NEED_REPLY != 0).then(|| vec![0; 8]);
        let reply = self.carry_out(request, &body, fds).or(acknowledgement);
        let bytes = match (self.manners.garbles, reply) {
            (Some((garbled, bytes)), _) if garbled == request => bytes.to_vec(),
            (_, Some(reply)) => [[request, 5, reply.len() as u32].as_bytes(), &reply].concat(),
            (_, None) => Vec::new(),
        };
        self.socket.write_all(&bytes).is_ok()
    }

    fn carry_out(&mut self, request: u32, body: &[u8], mut fds: Vec<OwnedFd>) -> Option<Vec<u8>> {
        let mut state = self.model.lock();
        let word = |at: usize| u32::read_from_prefix(&body[at..]).unwrap().0;
        let long = |at: usize| u64::read_from_prefix(&body[at..]).unwrap().0;
        let number = |value: u64| Some(value.as_bytes().to_vec());
        match request {
            1 => return number(state.disk.geometry.features | PROTOCOL_FEATURES),
            2 => {
                assert_eq!(long(0) & feature::ACCESS_PLATFORM, 0, "there is no IOTLB");
                state.accept(long(0) & !PROTOCOL_FEATURES);
            }
            3 => {}
            5 => {
                assert!((1..=8).contains(&fds.len()) && fds.len() == word(0) as usize);
                assert_eq!(state.unanswered(), 0, "the table is replaced under requests");
                state.memory.clear();
                for (at, fd) in (8..).step_by(32).zip(&fds) {
                    state.memory.add(long(at), long(at + 8), fd, long(at + 24));
                }
            }
            8 => self.queues[word(0) as usize].ring.size = word(4) as u16,
            9 => {
                let ring = &mut self.queues[word(0) as usize].ring;
                (ring.descriptors, ring.device_area, ring.driver_area) =
                    (long(8), long(16), long(24));
            }
            10 => assert_eq!(
                word(4),
                if state.seen.features & feature::PACKED == 0 { 0 } else { 0x8000_8000 }
            ),
            11 => {
                self.queues[word(0) as usize].kick = None;
                return Some(body.to_vec());
            }
            12 => self.queues[word(0) as usize].kick = fds.pop(),
            13 => self.queues[word(0) as usize].call = fds.pop(),
            15 => return number(self.manners.protocol),
            16 => assert_eq!(long(0) & !self.manners.protocol, 0),
            17 => return number(self.queues.len() as u64),
            18 => state.enable(word(0) as u16, self.queues[word(0) as usize].ring),
            24 => return Some([&body[..12], &state.disk.config()[..word(4) as usize]].concat()),
            25 => state.disk.writeback = body[12],
            36..=38 if self.manners.protocol & 1 << 15 == 0 => panic!("there are no slots"),
            36 => return number(64),
            37 => state.memory.add(long(8), long(16), &fds[0], long(32)),
            38 => state.memory.remove(long(8)),
            _ => panic!("request {request} was not agreed on"),
        }
        None
    }
}
