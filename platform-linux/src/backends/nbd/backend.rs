//! The backend for an NBD export. Each queue has its own connection.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock, Weak};

use blkring_drivers::nbd::NbdDriver;
use blkring_drivers::nbd::wire::BASE_ALLOCATION;

use super::channel::NbdChannel;
use super::connection::{SocketConnection, Target};
use super::dialer::{DialConfig, Dialer};
use super::memory::{HeapMemory, new_connection};
use super::stream::SERVER_CLOSED;
use super::{Export, Framing, Options, uri};
use crate::backend::{Backend, Channel, QueueOptions};
use crate::sys::net::peer::has_hung_up;
use crate::sys::sync::lock;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Error, ErrorKind, Limits, RequestError, Result, Uri, Value, parse_duration};

pub(super) type SocketDriver = NbdDriver<SocketConnection, HeapMemory>;

#[derive(Debug)]
struct Connections {
    /// A connection that no queue is using. Keeping it open stops the server from treating the
    /// client as gone, and preserves the record of unflushed writes.
    idle: Option<SocketDriver>,
    queues: usize,
    /// The sockets of all the connections, for checking that the server has not restarted.
    sockets: Vec<Weak<OwnedFd>>,
}

fn socket_of(driver: &SocketDriver) -> Weak<OwnedFd> {
    Arc::downgrade(driver.link().transport.socket.fd())
}

#[derive(Debug)]
pub(super) struct NbdBackend {
    target: Arc<Target>,
    export: Export,
    description: String,
    uses_tls: bool,
    connections: Mutex<Connections>,
    /// The error that permanently ended a connection. No new connection is made after that: it
    /// could overtake the old one's writes, or report a flush that does not cover them.
    pub(super) failure: OnceLock<RequestError>,
    /// A connection has failed with writes unanswered. No queue starts a request after that, since
    /// one of those writes could land on top of it.
    pub(super) has_changes_in_doubt: AtomicBool,
}

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let mut options = Options { contexts: vec![BASE_ALLOCATION.into()], ..Options::default() };
    let endpoint = uri::apply(uri, &mut options)?;
    let timeout = uri.value("reconnect-timeout", parse_duration)?;
    let reconnects = uri.switch("reconnect")?.unwrap_or(timeout.is_some());
    let target = Arc::new(Target {
        dial_config: DialConfig::new(Some(&endpoint), &options)?,
        options,
        reconnect_timeout: reconnects.then(|| timeout.unwrap_or(DEFAULT_TIMEOUT)),
    });
    let (driver, description) = connect(&target)?;
    let sockets = vec![socket_of(&driver)];
    Ok(Arc::new(NbdBackend {
        target,
        export: *driver.connection().export(),
        description,
        uses_tls: driver.link().transport.tls.is_some(),
        connections: Mutex::new(Connections { idle: Some(driver), queues: 0, sockets }),
        has_changes_in_doubt: AtomicBool::new(false),
        failure: OnceLock::new(),
    }))
}

/// Opens a new connection, and returns its driver and the export's description.
fn connect(target: &Arc<Target>) -> Result<(SocketDriver, String)> {
    let mut dialer = Dialer::new(target.dial_config.clone(), &target.options, None)?;
    let export = dialer.run(|dialer| dialer.step_to_export(&target.options))?;
    let link = SocketConnection::new(target.clone(), dialer.transport);
    let driver = NbdDriver::new(link, new_connection(export)?, target.options.timeout);
    Ok((driver, dialer.messages.description))
}

impl NbdBackend {
    fn open_another_connection(&self) -> Result<SocketDriver> {
        let (driver, _) = connect(&self.target)?;
        if !driver.connection().export().matches(&self.export) {
            let message = "the NBD export has changed since it was opened";
            return Err(Error::new(ErrorKind::Gone, message));
        }
        // If an older connection has ended, this one may lead to a new server, whose flush would not
        // cover the writes that the old server acknowledged.
        let mut connections = lock(&self.connections);
        let is_closed = |socket: Arc<OwnedFd>| has_hung_up(socket.as_fd());
        if connections.sockets.iter().filter_map(Weak::upgrade).any(is_closed) {
            _ = self.failure.set(SERVER_CLOSED);
        }
        self.check_failure()?;
        connections.sockets.push(socket_of(&driver));
        Ok(driver)
    }

    fn check_failure(&self) -> Result<()> {
        match self.failure.get() {
            Some(&failure) => Err(Error::from(failure).hint("open the device again")),
            None => Ok(()),
        }
    }

    /// Takes back the connection of a queue that has been dropped.
    pub(super) fn release(&self, driver: SocketDriver) {
        let mut connections = lock(&self.connections);
        connections.queues -= 1;
        match driver.failure() {
            Some(failure) => _ = self.failure.set(failure),
            None if connections.idle.is_none() => connections.idle = Some(driver),
            None => connections.sockets.retain(|socket| !socket.ptr_eq(&socket_of(&driver))),
        }
    }
}

impl Backend for NbdBackend {
    fn driver(&self) -> &'static str {
        "nbd"
    }

    fn limits(&self) -> Limits {
        self.export.limits()
    }

    /// A device that reconnects has one queue, because a flush on one queue could not know about
    /// unflushed writes that another had lost.
    fn max_queues(&self) -> usize {
        let allows_several =
            self.export.can_multi_conn() && self.target.reconnect_timeout.is_none();
        if allows_several { i32::MAX as usize } else { 1 }
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        self.check_failure()?;
        let mut connections = lock(&self.connections);
        if connections.queues >= self.max_queues() {
            let message = match self.target.reconnect_timeout {
                Some(_) => "an NBD device that reconnects has only one queue",
                None => "the NBD server does not allow several connections, so there is one queue",
            };
            return Err(Error::new(ErrorKind::Busy, message));
        }
        let idle = connections.idle.take();
        connections.queues += 1;
        drop(connections);
        let driver = idle.map_or_else(|| self.open_another_connection(), Ok);
        let driver = driver.inspect_err(|_| lock(&self.connections).queues -= 1)?;
        Ok(Box::new(NbdChannel::new(self, driver)))
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        let export = &self.export;
        let mut properties: Vec<(_, Value)> = vec![
            ("export-name", self.target.options.export.as_str().into()),
            ("export-description", self.description.as_str().into()),
            ("tls", self.uses_tls.into()),
            ("structured-replies", (export.framing != Framing::Simple).into()),
            ("extended-headers", (export.framing == Framing::Extended).into()),
            ("rotational", export.is_rotational().into()),
            ("can-flush", export.can_flush().into()),
            ("can-fua", export.can_fua().into()),
            ("can-trim", export.can_trim().into()),
            ("can-zero", export.can_zero().into()),
            ("can-fast-zero", export.can_fast_zero().into()),
            ("can-cache", export.can_cache().into()),
            ("can-df", export.can_df().into()),
            ("can-multi-conn", export.can_multi_conn().into()),
            ("can-block-status", export.limits().extents.into()),
        ];
        if let Some(sizes) = export.block_sizes {
            properties.extend([
                ("block-size-minimum", sizes.minimum.into()),
                ("block-size-preferred", sizes.preferred.into()),
                ("block-size-maximum", sizes.maximum.into()),
            ]);
        }
        properties
    }
}
