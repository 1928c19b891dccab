//! An export as a device: one connection for each queue.

use std::sync::{Arc, Mutex, OnceLock};

use blkring_drivers::nbd::NbdDriver;
use blkring_drivers::nbd::wire::BASE_ALLOCATION;

use super::channel::NbdChannel;
use super::dialer::{Dialer, Route};
use super::link::{SocketLink, Target};
use super::memory::{HeapMemory, new_connection};
use super::{Export, Framing, Options, uri};
use crate::backend::{Backend, Channel, QueueOptions};
use crate::sys::sync::lock;
use crate::uri::DEFAULT_TIMEOUT;
use crate::{Error, ErrorKind, Limits, RequestError, Result, Uri, Value, parse_duration};

pub(super) type SocketDriver = NbdDriver<SocketLink, HeapMemory>;

#[derive(Debug)]
struct Pool {
    /// A connection that no queue is using. Keeping one keeps the server from taking its client for
    /// gone, and keeps the record of what has not been flushed.
    idle: Option<SocketDriver>,
    queues: usize,
}

#[derive(Debug)]
pub(super) struct NbdBackend {
    target: Arc<Target>,
    export: Export,
    description: String,
    uses_tls: bool,
    pool: Mutex<Pool>,
    /// Why a connection ended for good. A new one could overtake its writes, or flush without them.
    pub(super) failure: OnceLock<RequestError>,
}

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let mut options = Options { contexts: vec![BASE_ALLOCATION.into()], ..Options::default() };
    let endpoint = uri::apply(uri, &mut options)?;
    let timeout = uri.value("reconnect-timeout", parse_duration)?;
    let reconnects = uri.switch("reconnect")?.unwrap_or(timeout.is_some());
    let target = Arc::new(Target {
        route: Route::new(Some(&endpoint), &options)?,
        options,
        reconnect_timeout: reconnects.then(|| timeout.unwrap_or(DEFAULT_TIMEOUT)),
    });
    let (driver, description) = connect(&target)?;
    Ok(Arc::new(NbdBackend {
        target,
        export: *driver.connection().export(),
        description,
        uses_tls: driver.link().transport.tls.is_some(),
        pool: Mutex::new(Pool { idle: Some(driver), queues: 0 }),
        failure: OnceLock::new(),
    }))
}

/// A new connection, and the export's description.
fn connect(target: &Arc<Target>) -> Result<(SocketDriver, String)> {
    let mut dialer = Dialer::new(target.route.clone(), &target.options, None)?;
    let export = dialer.run(|dialer| dialer.step_to_export(&target.options))?;
    let link = SocketLink::new(target.clone(), dialer.transport);
    let driver = NbdDriver::new(link, new_connection(export)?, target.options.timeout);
    Ok((driver, dialer.heard.description))
}

impl NbdBackend {
    fn another_connection(&self) -> Result<SocketDriver> {
        let (driver, _) = connect(&self.target)?;
        if !driver.connection().export().matches(&self.export) {
            let message = "the NBD export has changed since it was opened";
            return Err(Error::new(ErrorKind::Gone, message));
        }
        Ok(driver)
    }

    /// Takes back the connection of a queue that is gone.
    pub(super) fn release(&self, driver: SocketDriver) {
        let mut pool = lock(&self.pool);
        pool.queues -= 1;
        match driver.failure() {
            Some(failure) => _ = self.failure.set(failure),
            None if pool.idle.is_none() => pool.idle = Some(driver),
            None => {}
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

    /// A queue cannot know what the others have lost, so a device that reconnects has one.
    fn max_queues(&self) -> usize {
        let has_many = self.export.can_multi_conn() && self.target.reconnect_timeout.is_none();
        if has_many { i32::MAX as usize } else { 1 }
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        if let Some(&failure) = self.failure.get() {
            return Err(Error::from(failure).hint("open the device again"));
        }
        let mut pool = lock(&self.pool);
        if pool.queues >= self.max_queues() {
            let message = match self.target.reconnect_timeout {
                Some(_) => "an NBD device that reconnects has only one queue",
                None => "the NBD server does not allow several connections, so there is one queue",
            };
            return Err(Error::new(ErrorKind::Busy, message));
        }
        let idle = pool.idle.take();
        pool.queues += 1;
        drop(pool);
        let driver = idle.map_or_else(|| self.another_connection(), Ok);
        let driver = driver.inspect_err(|_| lock(&self.pool).queues -= 1)?;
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
