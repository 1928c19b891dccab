//! Tests the core through a front end that has no socket, and serves all its clients on one thread.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::clients::{ConnectionGuard, MAX_CONNECTIONS};
use super::exports::{Exports, Source};
use super::frontend::{ConnectionControl, Frontend};
use super::identity::ClientIdentity;
use super::worker::Worker;
use super::{Addresses, Server, ServerState, management};
use crate::backend::{Backend, Channel, QueueOptions};
use crate::devices::RamDisk;
use crate::sys::sync::lock;
use crate::volume::{self, Access, FormatOptions, Pool};
use crate::wire::management::fields::encode;
use crate::wire::management::{Call, ExportName, verb};
use crate::{Device, ErrorKind, Limits, Request, Result};

const BLOCK_BYTES: usize = 4096;
const TIMEOUT: Duration = Duration::from_secs(20);

enum Command {
    Claim(&'static str),
    Manage(Call),
    /// Fills the first block with this byte.
    Write(u8),
    /// Reads the first block.
    Read,
}

enum Event {
    Connect(Arc<TestConnection>, Sender<Result<Vec<u8>>>),
    Wake,
}

/// The state that a client and the front end share, in place of a socket.
struct TestConnection {
    client_id: u64,
    commands: Mutex<VecDeque<Command>>,
    is_disconnected: AtomicBool,
    resizes: AtomicUsize,
    events: Sender<Event>,
}

impl ConnectionControl for TestConnection {
    fn identity(&self, _: Option<u64>) -> ClientIdentity {
        ClientIdentity { client_id: Some(self.client_id), origin: None, address: None }
    }

    fn is_disconnected(&self) -> bool {
        self.is_disconnected.load(SeqCst)
    }

    fn disconnect(&self) {
        self.is_disconnected.store(true, SeqCst);
        // This fails only if the server has been dropped.
        let _ = self.events.send(Event::Wake);
    }

    fn notify_resize(&self) {
        self.resizes.fetch_add(1, SeqCst);
    }
}

/// The front end's side of a connection. The fields are dropped in order, so the client sees the
/// reply channel close only after its requests have drained and its volume has been released.
struct Session<'a> {
    worker: Option<Worker<'a>>,
    guard: ConnectionGuard<'a>,
    shared: Arc<TestConnection>,
    replies: Sender<Result<Vec<u8>>>,
}

impl<'a> Session<'a> {
    /// Starts the next command if it can, sends the replies that are ready, and returns whether any
    /// work remains.
    fn poll(&mut self, server: &'a ServerState) -> bool {
        let shared = self.shared.clone();
        let mut commands = lock(&shared.commands);
        if !commands.is_empty() && self.worker.as_mut().is_none_or(|it| it.can_submit().unwrap()) {
            self.start(server, commands.pop_front().unwrap());
        }
        let Some(worker) = &mut self.worker else { return !commands.is_empty() };
        worker.poll();
        while let Some(completion) = worker.pop() {
            let data = completion.bytes().unwrap_or_default().to_vec();
            let reply = completion.result.map(|_| data).map_err(Into::into);
            worker.recycle_buffer(completion.into_buffer());
            self.replies.send(reply).unwrap();
        }
        worker.release_idle();
        !commands.is_empty() || worker.outstanding() != 0
    }

    fn start(&mut self, server: &'a ServerState, command: Command) {
        let result = match command {
            Command::Claim(name) => {
                let export = ExportName::parse(name.as_bytes()).unwrap();
                let device = server.exports.claim(&export, &self.guard);
                device.map(|device| self.worker = Some(Worker::new(server, &self.guard, device)))
            }
            Command::Manage(call) => {
                management::execute(server, &self.guard, &encode(&call), false).map(drop)
            }
            Command::Write(_) | Command::Read => {
                let worker = self.worker.as_mut().unwrap();
                let mut buffer = worker.alloc_buffer(BLOCK_BYTES).unwrap().unwrap();
                if let Command::Write(byte) = command {
                    buffer.fill(byte);
                    return worker.submit(Request::write(0, buffer));
                }
                buffer.fill(0xee);
                return worker.submit(Request::read(0, buffer));
            }
        };
        self.replies.send(result.map(|()| Vec::new())).unwrap();
    }
}

struct TestFrontend {
    sender: Sender<Event>,
    events: Mutex<Receiver<Event>>,
    volumes: Arc<Mutex<Vec<String>>>,
}

impl Frontend for TestFrontend {
    fn thread_name(&self) -> &'static str {
        "test-frontend"
    }

    fn run(&self, server: &ServerState) {
        let events = lock(&self.events);
        let mut connections: Vec<Session<'_>> = Vec::new();
        loop {
            let is_stopping = server.is_stopping();
            connections.retain(|connection| !connection.shared.is_disconnected());
            let is_busy = connections.iter_mut().fold(false, |busy, it| it.poll(server) | busy);
            if is_stopping && !is_busy {
                return;
            }
            // An idle front end sleeps without a time-out, so only `stop` can make it return.
            let event = if is_busy { events.try_recv().ok() } else { events.recv().ok() };
            if let Some(Event::Connect(shared, replies)) = event {
                match server.clients.admit(shared.clone()) {
                    Ok(guard) => {
                        replies.send(Ok(Vec::new())).unwrap();
                        connections.push(Session { worker: None, guard, shared, replies });
                    }
                    Err(error) => replies.send(Err(error)).unwrap(),
                }
            }
        }
    }

    fn stop(&self) {
        self.sender.send(Event::Wake).unwrap();
    }

    fn update_exports(&self, exports: &Exports) -> Result<()> {
        *lock(&self.volumes) = exports.volumes()?;
        Ok(())
    }
}

struct Client {
    shared: Arc<TestConnection>,
    replies: Receiver<Result<Vec<u8>>>,
}

impl Client {
    fn send(&self, command: Command) {
        lock(&self.shared.commands).push_back(command);
        self.shared.events.send(Event::Wake).unwrap();
    }

    fn receive(&self) -> Result<Vec<u8>> {
        self.replies.recv_timeout(TIMEOUT).unwrap()
    }

    fn call(&self, command: Command) -> Result<Vec<u8>> {
        self.send(command);
        self.receive()
    }

    #[track_caller]
    fn assert_closed(&self) {
        assert_eq!(self.replies.recv_timeout(TIMEOUT), Err(RecvTimeoutError::Disconnected));
    }
}

struct Fixture {
    server: Server,
    events: Sender<Event>,
    /// The volumes that the front end was last told of.
    volumes: Arc<Mutex<Vec<String>>>,
}

impl Fixture {
    fn new(source: Source) -> Self {
        let ((events, receiver), volumes) = (mpsc::channel(), Arc::default());
        let frontend = TestFrontend {
            sender: events.clone(),
            events: Mutex::new(receiver),
            volumes: Arc::clone(&volumes),
        };
        let exports = Exports::new(source, Vec::new());
        let server =
            Server::with_frontends(exports, vec![Box::new(frontend)], Addresses::default());
        Self { server: server.unwrap(), events, volumes }
    }

    fn connect(&self, client_id: u64) -> Result<Client> {
        let shared = Arc::new(TestConnection {
            client_id,
            commands: Mutex::default(),
            is_disconnected: AtomicBool::new(false),
            resizes: AtomicUsize::new(0),
            events: self.events.clone(),
        });
        let (sender, replies) = mpsc::channel();
        self.events.send(Event::Connect(shared.clone(), sender)).unwrap();
        let client = Client { shared, replies };
        client.receive().map(|_| client)
    }

    fn open(&self, client_id: u64, export: &'static str) -> Result<Client> {
        let client = self.connect(client_id)?;
        client.call(Command::Claim(export)).map(|_| client)
    }
}

/// A pool in memory with the volumes `a` and `b`.
fn new_pool() -> Arc<dyn Pool> {
    let disk = crate::open("mem:?size=64M").unwrap();
    volume::format_device(&disk, FormatOptions::default()).unwrap();
    let pool = volume::open_device(disk).unwrap();
    ["a", "b"].into_iter().for_each(|name| pool.create(name, 1 << 20).unwrap());
    pool
}

#[test]
fn one_thread_serves_two_clients_and_drains_them_on_stop() {
    let pool = new_pool();
    let fixture = Fixture::new(Source::Pool(pool.clone()));
    let clients = [(1, "a"), (2, "b")].map(|(id, name)| fixture.open(id, name).unwrap());
    clients.iter().zip(1..).for_each(|(client, byte)| client.send(Command::Write(byte)));
    for (client, byte) in clients.iter().zip(1..) {
        client.receive().unwrap();
        assert_eq!(client.call(Command::Read).unwrap(), [byte; BLOCK_BYTES]);
    }

    clients.iter().zip(3..).for_each(|(client, byte)| client.send(Command::Write(byte)));
    fixture.server.stop().unwrap();
    for (client, (name, byte)) in clients.iter().zip([("a", 3), ("b", 4)]) {
        client.receive().unwrap();
        client.assert_closed();
        let mut data = [0; BLOCK_BYTES];
        pool.open(name, None, Access::ReadOnly).unwrap().read_at(0, &mut data).unwrap();
        assert_eq!(data, [byte; BLOCK_BYTES]);
    }
}

#[test]
fn a_client_is_the_writer_until_its_last_connection_ends() {
    let fixture = Fixture::new(Source::Pool(new_pool()));
    for connection in [(); 2].map(|()| fixture.open(1, "a").unwrap()) {
        assert_eq!(fixture.open(2, "a").err().unwrap().kind(), ErrorKind::Busy);
        fixture.open(2, "a?read-only").unwrap();
        connection.shared.disconnect();
        connection.assert_closed();
    }
    fixture.open(2, "a").unwrap();
}

#[test]
fn management_calls_notify_the_front_end() {
    let fixture = Fixture::new(Source::Pool(new_pool()));
    assert_eq!(*lock(&fixture.volumes), ["a", "b"]);
    let clients = [(1, "a"), (2, "b")].map(|(id, name)| fixture.open(id, name).unwrap());
    let admin = fixture.connect(3).unwrap();
    for (verb, volume) in [(verb::RESIZE, "a"), (verb::CREATE, "c")] {
        let (verb, subject) = (verb.into(), volume.into());
        let call = Call { verb, subject, size_bytes: 2 << 20, ..Call::default() };
        admin.call(Command::Manage(call)).unwrap();
    }
    assert_eq!(clients.map(|client| client.shared.resizes.load(SeqCst)), [1, 0]);
    assert_eq!(*lock(&fixture.volumes), ["a", "b", "c"]);
}

#[test]
fn the_connection_limit_evicts_a_handshake_and_then_refuses() {
    let fixture = Fixture::new(Source::Pool(new_pool()));
    let silent = fixture.connect(1).unwrap();
    let _readers: Vec<_> =
        (0..MAX_CONNECTIONS).map(|_| fixture.open(2, "a?read-only").unwrap()).collect();
    silent.assert_closed();
    assert_eq!(fixture.connect(3).err().unwrap().kind(), ErrorKind::Busy);
}

/// A RAM disk that allows only one queue at a time.
struct SingleQueueDisk {
    inner: Device,
    /// This field and `inner` each hold one reference, and so does each queue.
    memory: Arc<[AtomicUsize]>,
}

impl Backend for SingleQueueDisk {
    fn driver(&self) -> &'static str {
        "single-queue"
    }

    fn limits(&self) -> Limits {
        self.inner.limits()
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        if Arc::strong_count(&self.memory) > 2 {
            return Err(ErrorKind::Busy.into());
        }
        self.inner.backend().clone().channel(options)
    }
}

#[test]
fn workers_on_one_thread_share_a_single_queue() {
    let memory: Arc<[AtomicUsize]> = (0..BLOCK_BYTES).map(|_| AtomicUsize::new(0)).collect();
    let queue_memory = memory.clone();
    let inner = Device::from_driver(move || RamDisk::new(queue_memory.clone())).unwrap();
    let device = Device::from_backend(Arc::new(SingleQueueDisk { inner, memory }), false).unwrap();
    let queue = device.queue(1).unwrap();
    assert_eq!(device.queue(1).unwrap_err().kind(), ErrorKind::Busy);
    drop(queue);

    let fixture = Fixture::new(Source::Device(device));
    let (writer, reader) = (fixture.open(1, "").unwrap(), fixture.open(2, "?read-only").unwrap());
    for byte in 1..4 {
        writer.call(Command::Write(byte)).unwrap();
        assert_eq!(reader.call(Command::Read).unwrap(), [byte; BLOCK_BYTES]);
    }
    assert_eq!(fixture.server.state.queue_waiters.load(SeqCst), 0);
    fixture.server.stop().unwrap();
}
