//! vfio-user servers that die, stall or send malformed replies.
//!
//! A relay stands between the client and the served model, and spoils the replies on their way.

use std::io::{IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use blkring::{Device, ErrorKind, Request};
use blkring_tests::conformance::{PATIENCE, next_completion};
use blkring_tests::nvme_model::{Config, Model, Server};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use crate::rig::kind;

const HEADER_BYTES: usize = 16;
const GET_REGION_INFO: u8 = 5;
const REGION_READ: u8 = 9;

struct Message {
    bytes: Vec<u8>,
    fd: Option<OwnedFd>,
}

impl Message {
    fn receive(mut socket: &UnixStream) -> Option<Self> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut bytes = vec![0; HEADER_BYTES];
        let header =
            recvmsg(socket, &mut [IoSliceMut::new(&mut bytes)], &mut control, RecvFlags::WAITALL);
        header.ok().filter(|header| header.bytes == HEADER_BYTES)?;
        let fd = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
            _ => None,
        });
        bytes.resize(u32::from_ne_bytes(bytes[4..8].try_into().unwrap()) as usize, 0);
        socket.read_exact(&mut bytes[HEADER_BYTES..]).ok()?;
        Some(Self { bytes, fd })
    }

    fn send(&self, socket: &UnixStream) -> Option<usize> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        let fds = Vec::from_iter(self.fd.iter().map(AsFd::as_fd));
        control.push(SendAncillaryMessage::ScmRights(&fds));
        sendmsg(socket, &[IoSlice::new(&self.bytes)], &mut control, SendFlags::NOSIGNAL).ok()
    }

    fn set(&mut self, offset: usize, value: u32) {
        self.bytes[offset..][..4].copy_from_slice(&value.to_ne_bytes());
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Deliver,
    /// Sends a byte at a time, each well within the time-out.
    Drip,
    Die,
    Stall,
}

/// Opens the model through a relay that asks `spoil` about each reply.
fn open(
    model: &Model,
    timeout: &str,
    mut spoil: impl FnMut(&mut Message) -> Fate + Send + 'static,
) -> blkring::Result<Device> {
    let server = Server::start(model);
    let path = server.socket().with_file_name("relay");
    let listener = UnixListener::bind(&path).unwrap();
    thread::spawn(move || {
        let (client, _) = listener.accept().ok()?;
        let upstream = UnixStream::connect(server.socket()).ok()?;
        let fate = loop {
            let Some(request) = Message::receive(&client) else { break Fate::Die };
            request.send(&upstream)?;
            let mut reply = Message::receive(&upstream)?;
            match spoil(&mut reply) {
                Fate::Deliver => _ = reply.send(&client),
                Fate::Drip => reply.bytes.into_iter().try_for_each(|byte| {
                    thread::sleep(Duration::from_millis(50));
                    Message { bytes: vec![byte], fd: None }.send(&client).map(drop)
                })?,
                fate => break fate,
            }
        };
        if fate == Fate::Stall {
            thread::sleep(2 * PATIENCE);
        }
        // The client takes a closed socket to mean that its memory has been let go.
        upstream.shutdown(std::net::Shutdown::Write).ok()?;
        Message::receive(&upstream)
    });
    blkring::open(format!("nvme-vfio-user:{}?timeout={timeout}", path.display()))
}

fn model() -> Model {
    Model::new(Config { mapped_doorbells: true, ..Config::default() })
}

/// The error of opening a server that changes its replies to `command`.
fn refusal(command: u8, change: fn(&mut Message)) -> blkring::Error {
    let spoil = move |reply: &mut Message| {
        if reply.bytes[2] == command {
            change(reply);
        }
        Fate::Deliver
    };
    open(&model(), "60s", spoil).unwrap_err()
}

#[test]
fn malformed_replies_are_errors() {
    type Change = fn(&mut Message);
    let cases: [(u8, Change); 12] = [
        (1, |reply| reply.set(16, 7)),
        (1, |reply| reply.bytes.fill(0xff)),
        (REGION_READ, |reply| reply.bytes[0] ^= 1),
        (REGION_READ, |reply| reply.bytes[2] = 11),
        (REGION_READ, |reply| reply.set(4, 3)),
        (REGION_READ, |reply| reply.set(4, u32::MAX)),
        (REGION_READ, |reply| reply.set(4, 33)),
        (REGION_READ, |reply| reply.set(8, 0)),
        (REGION_READ, |reply| reply.set(16, 0x77)),
        // Capabilities beyond the reply, in a loop, and with a billion areas.
        (GET_REGION_INFO, |reply| reply.set(28, 5000)),
        (GET_REGION_INFO, |reply| reply.bytes[48..56].copy_from_slice(&[9, 0, 1, 0, 32, 0, 0, 0])),
        (GET_REGION_INFO, |reply| reply.set(56, 1 << 30)),
    ];
    for (index, (command, change)) in cases.into_iter().enumerate() {
        let error = refusal(command, change);
        assert_eq!(error.kind(), ErrorKind::Protocol, "case {index}: {error}");
    }
}

#[test]
fn doorbells_beyond_their_file_are_not_touched() {
    let error = refusal(GET_REGION_INFO, |reply| reply.set(40, 1 << 20));
    assert!(
        error.to_string().ends_with("the doorbells lie outside their BAR or their file"),
        "{error}"
    );
}

#[test]
fn a_device_of_another_class_and_a_refusal_are_named() {
    let error = refusal(REGION_READ, |reply| reply.set(32, 0x0200_0000));
    assert!(error.to_string().ends_with("is of PCI class 020000, not NVMe"), "{error}");
    let error = refusal(2, |reply| {
        reply.set(8, 0x21);
        reply.set(12, 28);
    });
    assert!(error.to_string().contains("refuses to map memory: No space left"), "{error}");
}

#[test]
fn dying_at_any_point_of_the_opening_is_an_error() {
    for last in 0.. {
        let replies = Arc::new(AtomicUsize::new(0));
        let counter = replies.clone();
        let spoil = move |_: &mut Message| match counter.fetch_add(1, Ordering::Relaxed) {
            count if count < last => Fate::Deliver,
            _ => Fate::Die,
        };
        match open(&model(), "60s", spoil) {
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Gone, "after {last} replies: {error}")
            }
            Ok(_) => return assert!(last > 20 && replies.load(Ordering::Relaxed) <= last),
        }
    }
}

#[test]
fn stalling_or_dripping_at_the_opening_times_out() {
    for fate in [Fate::Stall, Fate::Drip] {
        assert_eq!(open(&model(), "200ms", move |_| fate).unwrap_err().kind(), ErrorKind::TimedOut);
    }
}

/// The error of a read in flight when the server meets `fate`, and whether its buffer came back.
fn read_in_flight(fate: Fate, timeout: &str) -> (Option<ErrorKind>, bool) {
    let (model, struck) = (model(), Arc::new(AtomicBool::new(false)));
    let seen = struck.clone();
    let spoil =
        move |_: &mut Message| if seen.load(Ordering::Relaxed) { fate } else { Fate::Deliver };
    let device = open(&model, timeout, spoil).unwrap();
    let mut queue = device.queue(4).unwrap();
    queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    model.lock().faults.hold_io = 1;
    struck.store(true, Ordering::Relaxed);
    let completion = next_completion(&mut queue);
    assert_eq!(queue.execute(Request::flush()).unwrap().result, completion.result);
    (kind(completion.result), completion.into_buffer().is_some())
}

#[test]
fn a_server_that_dies_fails_what_is_in_flight_long_before_the_timeout() {
    assert_eq!(read_in_flight(Fate::Die, "1000s"), (Some(ErrorKind::Gone), true));
}

#[test]
fn a_server_that_stalls_fails_what_is_in_flight_and_keeps_the_buffer() {
    assert_eq!(read_in_flight(Fate::Stall, "3s"), (Some(ErrorKind::TimedOut), false));
}
