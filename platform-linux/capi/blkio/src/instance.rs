//! `struct blkio`: a device on its way from created to connected to started.

use std::ffi::c_int;
use std::fmt::Display;
use std::os::fd::{FromRawFd, OwnedFd};
use std::ptr::NonNull;

use blkring::{Device, MAX_DEPTH, Uri, Value};

use crate::drivers::Driver;
use crate::error::{Failure, Result};
use crate::properties::{MAX_RING_ENTRIES, Settings};
use crate::queue::Queue;
use crate::regions::Regions;

/// The most that the virtio driver sets up.
const MAX_VIRTQUEUES: u64 = 128;
/// Keeps a wild count from using up all memory, on a device that has no limit of its own.
const MAX_QUEUES_AT_START: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub(crate) enum State {
    Created,
    Connected,
    Started,
}

/// The two kinds of queue, each with its own indices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Regular,
    Poll,
}

pub(crate) struct Instance {
    pub(crate) driver: Driver,
    pub(crate) settings: Settings,
    pub(crate) regions: Regions,
    /// By kind and index. These are leaked boxes, since other threads use them while we are locked.
    queues: [Vec<Option<NonNull<Queue>>>; 2],
    is_started: bool,
    connection: Option<(Device, Uri)>,
    /// The program's descriptor, which is ours once connected.
    adopted: Option<OwnedFd>,
}

impl Instance {
    pub(crate) fn new(driver: Driver) -> Self {
        Self {
            driver,
            settings: Settings::DEFAULT,
            regions: Regions::default(),
            queues: Default::default(),
            is_started: false,
            connection: None,
            adopted: None,
        }
    }

    fn state(&self) -> State {
        match self.connection {
            None => State::Created,
            Some(_) if self.is_started => State::Started,
            Some(_) => State::Connected,
        }
    }

    /// Refuses to do `what` before the state `needed`.
    pub(crate) fn reached(&self, needed: State, what: impl Display) -> Result<()> {
        let (errno, call) = match needed {
            _ if self.state() >= needed => return Ok(()),
            State::Started => (libc::EBUSY, "blkio_start"),
            _ => (libc::ENODEV, "blkio_connect"),
        };
        Err(Failure::new(errno, format!("cannot {what} before {call}()")))
    }

    /// Refuses to do `what` in any state but `needed`.
    pub(crate) fn is_in(&self, needed: State, what: impl Display) -> Result<()> {
        if self.state() <= needed {
            return self.reached(needed, what);
        }
        let call = if needed == State::Created { "blkio_connect" } else { "blkio_start" };
        Err(Failure::new(libc::EBUSY, format!("cannot {what} after {call}()")))
    }

    /// The device, for `what`, which cannot be done before the state `needed`.
    pub(crate) fn device(&self, needed: State, what: &str) -> Result<Device> {
        self.reached(needed, what)?;
        Ok(self.connection.as_ref().expect("only a created instance has no device").0.clone())
    }

    /// One of the device's own properties as a number, or 0 if it has no such.
    pub(crate) fn number(&self, name: &str) -> u64 {
        match self.connection.as_ref().and_then(|(device, _)| device.property(name)) {
            Some(Value::Number(number)) => number,
            Some(Value::Bool(on)) => on.into(),
            _ => 0,
        }
    }

    pub(crate) fn max_queues(&self) -> u64 {
        if self.driver.is_virtio() {
            return self.number("device-queues").min(MAX_VIRTQUEUES);
        }
        self.number("max-queues")
    }

    pub(crate) fn connect(&mut self) -> Result<()> {
        self.is_in(State::Created, "connect")?;
        let uri = self.driver.uri(&self.settings)?;
        self.connection = Some((uri.open()?, uri));
        if self.settings.fd != -1 {
            // SAFETY: it is open, and a successful connect passes its ownership.
            self.adopted = Some(unsafe { OwnedFd::from_raw_fd(self.settings.fd) });
        } else if matches!(self.driver, Driver::IoUring | Driver::NvmeIoUring) {
            self.settings.fd = self.number("fd") as c_int;
        }
        if self.driver.is_virtio() {
            self.settings.queue_size = self.number("queue-size") as c_int;
        } else {
            self.settings.read_only = self.number("read-only") != 0;
            self.settings.direct = self.number("direct") != 0;
            self.settings.nsid = self.number("nsid") as c_int;
        }
        Ok(())
    }

    pub(crate) fn start(&mut self) -> Result<()> {
        self.is_in(State::Connected, "start")?;
        let Settings { num_queues, num_poll_queues, num_entries, .. } = self.settings;
        let total = num_queues as u64 + num_poll_queues as u64;
        let most = self.max_queues().min(MAX_QUEUES_AT_START);
        if total > most {
            let message = format!("num-queues and num-poll-queues may add up to {most} at most");
            return Err(Failure::invalid(message));
        }
        if num_entries > MAX_RING_ENTRIES {
            return Err(Failure::invalid(format!("num-entries is above {MAX_RING_ENTRIES}")));
        }
        if self.driver.is_virtio() {
            self.fit_virtio(total)?;
        }
        let make = |count, kind| (0..count).map(|_| self.new_queue(kind)).collect::<Result<_>>();
        let queues: [Vec<_>; 2] =
            [make(num_queues, Kind::Regular)?, make(num_poll_queues, Kind::Poll)?];
        self.queues = queues.map(|queues| queues.into_iter().map(share).collect());
        self.is_started = true;
        Ok(())
    }

    /// A virtio device gets its rings when it is opened. If they are too few or too small for
    /// what has been set since, it is opened again.
    fn fit_virtio(&mut self, queues: u64) -> Result<()> {
        let (size, max_size) = (self.settings.queue_size as u64, self.number("max-queue-size"));
        if queues == 0 {
            return Err(Failure::invalid("num-queues and num-poll-queues cannot both be 0"));
        }
        if size > max_size {
            return Err(Failure::invalid(format!("queue-size is above the device's {max_size}")));
        }
        if self.number("read-only") != 0 && !self.settings.read_only {
            let message = "the device is read-only; set the property \"read-only\"";
            return Err(Failure::new(libc::EROFS, message));
        }
        let ring_size = self.number("queue-size");
        if (size > ring_size || queues > self.number("max-queues"))
            && let Some((device, uri)) = self.connection.take()
        {
            drop(device);
            let uri = uri.with("queues", queues.to_string());
            let uri = uri.with("queue-size", size.max(ring_size).to_string());
            let device = uri.open().inspect_err(|_| {
                // The instance is as if newly created, so it must not name a descriptor of ours.
                (self.adopted, self.settings.fd) = (None, -1);
            })?;
            self.connection = Some((device, uri));
        }
        Ok(())
    }

    fn new_queue(&self, kind: Kind) -> Result<Queue> {
        let device = self.device(State::Connected, "make a queue")?;
        let Settings { queue_size, num_entries, .. } = self.settings;
        let entries = if self.driver.is_virtio() { queue_size } else { num_entries };
        let depth = MAX_DEPTH.min(entries as usize);
        let inner = match kind {
            Kind::Regular => device.queue(depth)?,
            Kind::Poll if device.supports_poll_queues() => device.poll_queue(depth)?,
            Kind::Poll => return Err(Failure::invalid("this device has no poll queues")),
        };
        Ok(Queue::new(inner, kind, device, self.regions.finder()))
    }

    pub(crate) fn queue(&self, kind: Kind, index: c_int) -> Result<NonNull<Queue>> {
        let place = usize::try_from(index).ok().and_then(|at| self.queues[kind as usize].get(at));
        let missing = || Failure::new(libc::ENOENT, format!("no such queue has the index {index}"));
        place.copied().flatten().ok_or_else(missing)
    }

    /// Gives the new queue the lowest free index.
    pub(crate) fn add_queue(&mut self, kind: Kind) -> Result<c_int> {
        if self.driver.is_virtio() {
            return Err(Failure::new(libc::ENOTSUP, "this driver cannot add queues"));
        }
        self.reached(State::Started, "add a queue")?;
        let queue = self.new_queue(kind)?;
        let queues = &mut self.queues[kind as usize];
        let index = queues.iter().position(Option::is_none).unwrap_or(queues.len());
        queues.resize(queues.len().max(index + 1), None);
        queues[index] = share(queue);
        Ok(index as c_int)
    }

    pub(crate) fn remove_queue(&mut self, kind: Kind, index: c_int) -> Result<()> {
        let queue = self.queue(kind, index)?;
        self.queues[kind as usize][index as usize] = None;
        self.close(queue);
        Ok(())
    }

    /// Ends a queue that has been taken out of `queues`.
    fn close(&mut self, queue: NonNull<Queue>) {
        // SAFETY: `share` leaked the box, and C no longer uses a queue that it removes.
        if !unsafe { Box::from_raw(queue.as_ptr()) }.close() {
            self.regions.keep_memory_for_ever();
        }
    }
}

fn share(queue: Queue) -> Option<NonNull<Queue>> {
    Some(Box::leak(Box::new(queue)).into())
}

impl Drop for Instance {
    // The queues stop before the fields go, and with them the regions and then the device.
    fn drop(&mut self) {
        for queue in std::mem::take(&mut self.queues).into_iter().flatten().flatten() {
            self.close(queue);
        }
    }
}
