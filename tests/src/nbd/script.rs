//! An NBD server whose replies a test scripts. It uses literal protocol numbers rather than the
//! client's wire types, so that a mistake in those types cannot cancel out.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use blkring_drivers::nbd::Framing;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use tempfile::TempDir;

use crate::conformance::TEST_TIMEOUT;

const CONTEXT_ID: u32 = 77;

/// Concatenates the big-endian encodings of some integers.
macro_rules! bytes {
    ($($number:expr),*) => { [$(&$number.to_be_bytes()[..]),*].concat() };
}

/// The export and the protocol features that a scripted server offers.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    /// The newest header format that the server supports.
    pub framing: Framing,
    /// The size in bytes.
    pub size: u64,
    /// The transmission flags.
    pub flags: u16,
    /// The minimum, preferred and maximum block sizes.
    pub block_sizes: Option<[u32; 3]>,
    /// Whether the server supports `NBD_OPT_GO`.
    pub has_go: bool,
}

impl Offer {
    /// 1 TiB, with flush, FUA, trim, zero, cache and fast zero.
    pub fn new(framing: Framing) -> Self {
        Self { framing, size: 1 << 40, flags: 0x0c6d, block_sizes: None, has_go: true }
    }

    /// The newstyle greeting.
    pub fn greeting() -> Vec<u8> {
        b"NBDMAGICIHAVEOPT\0\x03".to_vec()
    }

    /// The server's replies to an option.
    pub fn answer(&self, option: u32) -> Vec<u8> {
        let reply = |kind, payload: &[u8]| option_reply(option, kind, payload);
        let ack = reply(1, &[]);
        match (option, self.framing) {
            (1, _) => bytes!(self.size, self.flags),
            (11, Framing::Extended) | (8, Framing::Structured | Framing::Extended) => ack,
            (10, _) => {
                [reply(4, &[&bytes!(CONTEXT_ID)[..], b"base:allocation"].concat()), ack].concat()
            }
            (7, _) if self.has_go => {
                let sizes = self.block_sizes.map(|[a, b, c]| reply(3, &bytes!(3u16, a, b, c)));
                let export = reply(3, &bytes!(0u16, self.size, self.flags));
                [export, sizes.unwrap_or_default(), ack].concat()
            }
            _ => reply(0x8000_0001, b"unknown option"),
        }
    }
}

/// One reply to an option.
pub fn option_reply(option: u32, kind: u32, payload: &[u8]) -> Vec<u8> {
    [&bytes!(0x3_e889_0455_65a9_u64, option, kind, payload.len() as u32), payload].concat()
}

/// A request as the server received it. Its methods encode replies to it.
#[derive(Clone, Debug)]
pub struct Received {
    /// The format of its header.
    pub framing: Framing,
    /// The command flags.
    pub flags: u16,
    /// The command.
    pub command: u16,
    /// The cookie.
    pub cookie: u64,
    /// The offset.
    pub offset: u64,
    /// The length.
    pub length: u64,
    /// A write's data.
    pub payload: Vec<u8>,
}

impl Received {
    /// Reads a request, with its payload.
    pub fn read(stream: &mut impl Read, framing: Framing) -> Self {
        let (magic, length_bytes) =
            if framing == Framing::Extended { (0x21e4_1c71, 8) } else { (0x2560_9513, 4) };
        let [sent_magic, flags, command, cookie, offset, length] =
            [4, 2, 2, 8, 8, length_bytes].map(|bytes| read_integer(stream, bytes));
        assert_eq!(sent_magic, magic);
        assert_eq!(flags & 0x20 != 0, command == 1 && framing == Framing::Extended);
        let payload = read_bytes(stream, if command == 1 { length as usize } else { 0 });
        let (flags, command) = (flags as u16 & !0x20, command as u16);
        Self { framing, flags, command, cookie, offset, length, payload }
    }

    /// The header of a chunk that claims a payload of `length` bytes.
    pub fn chunk_header(&self, kind: u16, length: u64, is_last: bool) -> Vec<u8> {
        let (flags, cookie) = (u16::from(is_last), self.cookie);
        match self.framing {
            Framing::Extended => bytes!(0x6e8a_278c_u32, flags, kind, cookie, self.offset, length),
            _ => bytes!(0x668e_33ef_u32, flags, kind, cookie, length as u32),
        }
    }

    /// A chunk of any kind.
    pub fn chunk(&self, kind: u16, payload: &[u8], is_last: bool) -> Vec<u8> {
        [&self.chunk_header(kind, payload.len() as u64, is_last), payload].concat()
    }

    /// A chunk of data that starts `distance` bytes into the read.
    pub fn data(&self, distance: u64, data: &[u8], is_last: bool) -> Vec<u8> {
        self.chunk(1, &[&bytes!(self.offset.wrapping_add(distance)), data].concat(), is_last)
    }

    /// A hole that starts `distance` bytes into the read.
    pub fn hole(&self, distance: u64, length: u32, is_last: bool) -> Vec<u8> {
        self.chunk(2, &bytes!(self.offset + distance, length), is_last)
    }

    /// A final block status chunk with the length and state of each extent.
    pub fn extents(&self, extents: &[(u64, u32)]) -> Vec<u8> {
        let extended = self.framing == Framing::Extended;
        let mut payload =
            if extended { bytes!(CONTEXT_ID, extents.len() as u32) } else { bytes!(CONTEXT_ID) };
        payload.extend(extents.iter().flat_map(|&(length, state)| match extended {
            true => bytes!(length, u64::from(state)),
            false => bytes!(length as u32, state),
        }));
        self.chunk(if extended { 6 } else { 5 }, &payload, true)
    }

    /// Ends the reply with `errno`, or with success if that is 0.
    pub fn status(&self, errno: u32) -> Vec<u8> {
        match (self.framing, errno) {
            (Framing::Simple, _) => bytes!(0x6744_6698_u32, errno, self.cookie),
            (_, 0) => self.chunk(0, &[], true),
            _ => self.chunk(0x8001, &[&bytes!(errno, 5u16)[..], b"sorry"].concat(), true),
        }
    }

    /// The whole reply to a read.
    pub fn all_data(&self, data: &[u8]) -> Vec<u8> {
        match self.framing {
            Framing::Simple => [&self.status(0), data].concat(),
            _ => self.data(0, data, true),
        }
    }
}

fn read_bytes(stream: &mut impl Read, bytes: usize) -> Vec<u8> {
    let mut data = vec![0; bytes];
    stream.read_exact(&mut data).expect("the client sends more");
    data
}

fn read_integer(stream: &mut impl Read, bytes: usize) -> u64 {
    read_bytes(stream, bytes).into_iter().fold(0, |number, byte| number << 8 | u64::from(byte))
}

/// The server's end of one connection. Dropping it closes the socket.
#[derive(Debug)]
pub struct Peer {
    stream: UnixStream,
    framing: Framing,
}

impl Peer {
    /// Sends `bytes`, and returns false if the client has disconnected.
    pub fn send(&mut self, bytes: &[u8]) -> bool {
        self.stream.write_all(bytes).is_ok()
    }

    /// Sends the greeting and receives the client's flags.
    pub fn greet(&mut self) {
        self.send(&Offer::greeting());
        assert_eq!(read_integer(&mut self.stream, 4), 3);
    }

    /// Receives the next option, and returns its number.
    pub fn option(&mut self) -> u32 {
        assert_eq!(read_bytes(&mut self.stream, 8), b"IHAVEOPT");
        let [option, length] = [4, 4].map(|bytes| read_integer(&mut self.stream, bytes));
        read_bytes(&mut self.stream, length as usize);
        option as u32
    }

    /// Runs the whole handshake.
    pub fn negotiate(mut self, offer: Offer) -> Self {
        self.greet();
        self.framing = offer.framing;
        loop {
            let option = self.option();
            self.send(&offer.answer(option));
            if option == 1 || (option == 7 && offer.has_go) {
                return self;
            }
        }
    }

    /// Receives the next request.
    pub fn request(&mut self) -> Received {
        Received::read(&mut self.stream, self.framing)
    }

    /// Receives the next request, replies with `errno`, and returns the request.
    pub fn answer(&mut self, errno: u32) -> Received {
        let request = self.request();
        self.send(&request.status(errno));
        request
    }

    /// Waits, without reading, until the client has sent something.
    pub fn wait_for_bytes(&self) {
        self.wait_for(PollFlags::IN);
    }

    /// Waits, without reading, until the client has shut down its sending side.
    pub fn wait_for_shutdown(&self) {
        self.wait_for(PollFlags::RDHUP);
    }

    /// Waits, without reading, until the client has closed its socket.
    pub fn wait_until_closed(&self) {
        self.wait_for(PollFlags::HUP);
    }

    /// Whether the client neither sends anything nor shuts down for `time`.
    pub fn is_silent_for(&self, time: Duration) -> bool {
        let timeout = time.try_into().unwrap();
        poll(&mut [PollFd::new(&self.stream, PollFlags::IN)], Some(&timeout)) == Ok(0)
    }

    /// Ends the connection. Unlike a drop, this works even if a child process has just inherited
    /// the socket.
    pub fn shut_down(self) {
        self.stream.shutdown(std::net::Shutdown::Both).unwrap();
    }

    fn wait_for(&self, event: PollFlags) {
        let timeout = TEST_TIMEOUT.try_into().unwrap();
        assert_eq!(poll(&mut [PollFd::new(&self.stream, event)], Some(&timeout)), Ok(1));
    }

    /// Reads until the client shuts down its sending side, and returns the data.
    pub fn read_to_end(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        let outcome = self.stream.read_to_end(&mut rest).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(_) | Err(ErrorKind::ConnectionReset)), "{outcome:?}");
        rest
    }
}

/// The listening socket on which a script accepts connections.
#[derive(Debug)]
pub struct Listener(UnixListener);

impl Listener {
    /// Waits for a client.
    pub fn accept(&self) -> Peer {
        self.accept_within(TEST_TIMEOUT).expect("a client connects")
    }

    /// Waits for a client, but no longer than `time`.
    pub fn accept_within(&self, time: Duration) -> Option<Peer> {
        set_socket_timeout(&self.0, Timeout::Recv, Some(time)).unwrap();
        let (stream, _) = self.0.accept().ok()?;
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(TEST_TIMEOUT)).unwrap();
        Some(Peer { stream, framing: Framing::Simple })
    }
}

/// A scripted server that runs in a thread. Dropping it joins the thread and fails the test if the
/// script panicked, so drop the client first.
#[derive(Debug)]
pub struct Script {
    thread: Option<JoinHandle<()>>,
    directory: TempDir,
}

impl Script {
    /// Runs a script for any number of connections.
    pub fn run(script: impl FnOnce(Listener) + Send + 'static) -> Self {
        let mut this = Self { thread: None, directory: tempfile::tempdir().unwrap() };
        let listener = Listener(UnixListener::bind(this.socket()).unwrap());
        this.thread = Some(thread::spawn(move || script(listener)));
        this
    }

    /// Runs a script for the transmission phase of one connection, then waits for the client to
    /// disconnect.
    pub fn serve(offer: Offer, script: impl FnOnce(&mut Peer) + Send + 'static) -> Self {
        Self::run(move |listener| {
            let mut peer = listener.accept().negotiate(offer);
            script(&mut peer);
            peer.read_to_end();
        })
    }

    /// The path of the Unix socket.
    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("nbd.sock")
    }

    /// The URI, to which options can be added after an `&`.
    pub fn uri(&self) -> String {
        format!("nbd+unix:///?socket={}", self.socket().display())
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        if let Some(thread) = self.thread.take().filter(|_| !thread::panicking()) {
            thread.join().expect("the script runs as written");
        }
    }
}
