//! An accept loop for front ends that serve each socket on a thread of its own.

use std::collections::HashMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};

use super::connection::SocketConnection;
use crate::server::ServerState;
use crate::sys::deadline::sleep_on;
use crate::sys::epoll::{EventSlot, take_ready};
use crate::sys::eventfd::{event_fd, signal};
use crate::sys::net::listen;
use crate::sys::sync::lock;
use crate::{Context, ErrorKind, Result};

/// How long to pause after `accept` fails, typically for lack of descriptors or memory. The
/// listener stays readable, so the loop would otherwise spin.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

struct Listener<T> {
    socket: OwnedFd,
    tag: T,
    /// The file of a Unix socket, which is removed on drop.
    path: Option<PathBuf>,
}

impl<T> Drop for Listener<T> {
    fn drop(&mut self) {
        // A file that is left behind is harmless, because the next server replaces it.
        let _ = self.path.as_ref().map(std::fs::remove_file);
    }
}

/// A set of listening sockets. Each has a tag of type `T`, which is passed on with every
/// connection that it accepts.
pub(super) struct Acceptor<T> {
    epoll: OwnedFd,
    /// `None` after [`stop`](Self::stop).
    listeners: Mutex<Option<HashMap<RawFd, Listener<T>>>>,
    stop_event: OwnedFd,
}

impl<T: Clone + Send> Acceptor<T> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            listeners: Mutex::new(Some(HashMap::new())),
            stop_event: event_fd()?,
        })
    }

    /// Adds a non-blocking socket that is already listening.
    pub(super) fn add(&self, socket: OwnedFd, tag: T) -> Result<()> {
        self.insert_with(|| Ok(Listener { socket, tag, path: None }))
    }

    /// Listens on a new Unix socket at `path`.
    pub(super) fn listen_unix(&self, path: &Path, tag: T) -> Result<()> {
        self.insert_with(|| {
            let socket = listen::listen_unix(path)
                .context(format_args!("cannot listen on {}", path.display()))?;
            Ok(Listener { socket, tag, path: Some(path.into()) })
        })
    }

    /// Does nothing after `stop`, so that a late management call cannot create a socket file.
    fn insert_with(&self, create: impl FnOnce() -> Result<Listener<T>>) -> Result<()> {
        let Some(listeners) = &mut *lock(&self.listeners) else { return Ok(()) };
        let listener = create()?;
        let key = listener.socket.as_raw_fd();
        epoll::add(&self.epoll, &listener.socket, EventData::new_u64(key as u64), EventFlags::IN)?;
        listeners.insert(key, listener);
        Ok(())
    }

    /// Closes the listeners for whose tag `keep` returns false. Their connections are not affected.
    pub(super) fn retain(&self, mut keep: impl FnMut(&T) -> bool) {
        if let Some(listeners) = &mut *lock(&self.listeners) {
            listeners.retain(|_, listener| keep(&listener.tag));
        }
    }

    /// Wakes the accept loop and every connection's thread, and closes all listeners.
    pub(super) fn stop(&self) {
        signal(&self.stop_event);
        *lock(&self.listeners) = None;
    }

    /// Calls `serve` on a new thread for each connection, until the server stops. Returns when all
    /// those threads have ended.
    pub(super) fn run(
        &self,
        server: &ServerState,
        serve: impl Fn(&SocketConnection<'_>, OwnedFd, T) -> Result<()> + Sync,
    ) {
        let serve = &serve;
        thread::scope(|scope| {
            let spawn = |socket, tag| -> Result<()> {
                let connection = SocketConnection::admit(server, &socket, self.stop_event.as_fd())?;
                let body = move || match serve(&connection, socket, tag) {
                    Err(error) if error.kind() != ErrorKind::Gone => {
                        log::warn!("dropped a client: {error}");
                    }
                    _ => {}
                };
                thread::Builder::new().name("blkring-client".into()).spawn_scoped(scope, body)?;
                Ok(())
            };
            while !server.is_stopping() {
                self.accept_batch(spawn);
            }
        });
    }

    /// Sleeps until a listener is ready or the server stops, and accepts one connection from each
    /// ready listener.
    fn accept_batch(&self, spawn: impl Fn(OwnedFd, T) -> Result<()>) {
        let fds = [self.epoll.as_fd(), self.stop_event.as_fd()];
        sleep_on(&mut fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)), None);
        let mut events = [EventSlot::uninit(); 16];
        for listener in take_ready(&self.epoll, &mut events).into_iter().flatten() {
            let result = match self.accept(listener as RawFd) {
                Ok((socket, tag)) => spawn(socket, tag),
                Err(Errno::AGAIN | Errno::CONNABORTED) => Ok(()),
                Err(errno) => {
                    thread::sleep(ACCEPT_BACKOFF);
                    Err(errno.into())
                }
            };
            if let Err(error) = result {
                log::warn!("cannot accept a connection: {error}");
            }
        }
    }

    /// Fails with `EAGAIN` if the listener has been closed since epoll reported it.
    fn accept(&self, key: RawFd) -> Result<(OwnedFd, T), Errno> {
        let listeners = lock(&self.listeners);
        let listener = listeners.as_ref().and_then(|it| it.get(&key)).ok_or(Errno::AGAIN)?;
        let socket = accept_with(&listener.socket, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK)?;
        Ok((socket, listener.tag.clone()))
    }
}
