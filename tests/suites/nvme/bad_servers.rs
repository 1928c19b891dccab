//! vfio-user servers that die, stall or send malformed replies.
//!
//! A proxy between the client and the model's server corrupts, delays or drops the replies.

use std::io::{IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use blkring::{Device, ErrorKind, Request};
use blkring_tests::conformance::{TEST_TIMEOUT, next_completion};
use blkring_tests::nvme_model::{Config, Model, Server};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

use crate::fixture::kind;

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
enum Action {
    Deliver,
    /// Sends a byte at a time, each well within the time-out.
    Trickle,
    Disconnect,
    Stall,
}

/// Opens the model through a proxy that passes each reply to `tamper`.
fn open(
    model: &Model,
    timeout: &str,
    mut tamper: impl FnMut(&mut Message) -> Action + Send + 'static,
) -> blkring::Result<Device> {
    let server = Server::start(model);
    let path = server.socket().with_file_name("proxy");
    let listener = UnixListener::bind(&path).unwrap();
    thread::spawn(move || {
        let (client, _) = listener.accept().ok()?;
        let upstream = UnixStream::connect(server.socket()).ok()?;
        let action = loop {
            let Some(request) = Message::receive(&client) else { break Action::Disconnect };
            request.send(&upstream)?;
            let mut reply = Message::receive(&upstream)?;
            match tamper(&mut reply) {
                Action::Deliver => _ = reply.send(&client),
                Action::Trickle => reply.bytes.into_iter().try_for_each(|byte| {
                    thread::sleep(Duration::from_millis(50));
                    Message { bytes: vec![byte], fd: None }.send(&client).map(drop)
                })?,
                action => break action,
            }
        };
        if action == Action::Stall {
            thread::sleep(2 * TEST_TIMEOUT);
        }
        // The client takes a closed socket to mean that the server has unmapped its memory, so wait
        // for the server to close first.
        upstream.shutdown(std::net::Shutdown::Write).ok()?;
        Message::receive(&upstream)
    });
    blkring::open(format!("nvme-vfio-user:{}?timeout={timeout}", path.display()))
}

fn model() -> Model {
    Model::new(Config { mapped_doorbells: true, ..Config::default() })
}

/// The error from opening a device whose server's replies to `command` are modified by `change`.
fn open_error(command: u8, change: fn(&mut Message)) -> blkring::Error {
    let tamper = move |reply: &mut Message| {
        if reply.bytes[2] == command {
            change(reply);
        }
        Action::Deliver
    };
    open(&model(), "60s", tamper).unwrap_err()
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
        let error = open_error(command, change);
        assert_eq!(error.kind(), ErrorKind::Protocol, "case {index}: {error}");
    }
}

#[test]
fn doorbells_beyond_their_file_are_not_touched() {
    let error = open_error(GET_REGION_INFO, |reply| reply.set(40, 1 << 20));
    assert!(
        error.to_string().ends_with("the doorbells lie outside their BAR or their file"),
        "{error}"
    );
}

#[test]
fn a_wrong_pci_class_and_a_rejected_mapping_are_reported() {
    let error = open_error(REGION_READ, |reply| reply.set(32, 0x0200_0000));
    assert!(error.to_string().ends_with("is of PCI class 020000, not NVMe"), "{error}");
    let error = open_error(2, |reply| {
        reply.set(8, 0x21);
        reply.set(12, 28);
    });
    assert!(error.to_string().contains("refuses to map memory: No space left"), "{error}");
}

#[test]
fn a_disconnect_at_any_point_during_open_is_an_error() {
    for last in 0.. {
        let replies = Arc::new(AtomicUsize::new(0));
        let counter = replies.clone();
        let tamper = move |_: &mut Message| match counter.fetch_add(1, Ordering::Relaxed) {
            count if count < last => Action::Deliver,
            _ => Action::Disconnect,
        };
        match open(&model(), "60s", tamper) {
            Err(error) => {
                assert_eq!(error.kind(), ErrorKind::Gone, "after {last} replies: {error}")
            }
            Ok(_) => return assert!(last > 20 && replies.load(Ordering::Relaxed) <= last),
        }
    }
}

#[test]
fn a_stalled_or_trickled_reply_during_open_times_out() {
    for action in [Action::Stall, Action::Trickle] {
        assert_eq!(
            open(&model(), "200ms", move |_| action).unwrap_err().kind(),
            ErrorKind::TimedOut
        );
    }
}

/// The error of a read that is in flight when the proxy applies `action`, and whether the read's
/// buffer was returned.
fn read_in_flight(action: Action, timeout: &str) -> (Option<ErrorKind>, bool) {
    let (model, is_armed) = (model(), Arc::new(AtomicBool::new(false)));
    let is_armed_in_proxy = is_armed.clone();
    let tamper = move |_: &mut Message| {
        if is_armed_in_proxy.load(Ordering::Relaxed) { action } else { Action::Deliver }
    };
    let device = open(&model, timeout, tamper).unwrap();
    let mut queue = device.queue(4).unwrap();
    queue.submit(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    model.lock().faults.hold_io = 1;
    is_armed.store(true, Ordering::Relaxed);
    let completion = next_completion(&mut queue);
    assert_eq!(queue.execute(Request::flush()).unwrap().result, completion.result);
    (kind(completion.result), completion.into_buffer().is_some())
}

#[test]
fn a_dead_server_fails_requests_in_flight_long_before_the_timeout() {
    assert_eq!(read_in_flight(Action::Disconnect, "1000s"), (Some(ErrorKind::Gone), true));
}

#[test]
fn a_stalled_server_fails_requests_in_flight_and_their_buffers_are_leaked() {
    assert_eq!(read_in_flight(Action::Stall, "3s"), (Some(ErrorKind::TimedOut), false));
}

/// The server answers again only after the polls have returned.
#[test]
fn a_stalled_server_blocks_no_poll() {
    let (model, gate) = (Model::new(Config::default()), Arc::new(Mutex::new(())));
    let gate_in_proxy = gate.clone();
    let tamper = move |_: &mut Message| {
        drop(gate_in_proxy.lock());
        Action::Deliver
    };
    let device = open(&model, "1000s", tamper).unwrap();
    let mut queue = device.poll_queue(4).unwrap();
    let stall = gate.lock();
    // The first poll writes a doorbell by message, and the later ones need CSTS for the reset.
    model.lock().faults.hold_io = 1;
    queue.submit(Request::flush()).unwrap();
    queue.poll();
    blkring::nvme::Controller::of(&device).unwrap().start_reset();
    (0..10_000).for_each(|_| assert!(!queue.poll()));
    drop(stall);
    assert_eq!(next_completion(&mut queue).result, Ok(0));
    assert_eq!(model.lock().stats.resets, 1);
}
