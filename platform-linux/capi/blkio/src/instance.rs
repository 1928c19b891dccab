//! `struct blkio`: a device instance, its queues, and its created, connected and started states.

#![allow(
    unsafe_code,
    reason = "takes ownership of a descriptor from C, and frees queues lent to C"
)]

use std::ffi::c_int;
use std::fmt::Display;
use std::os::fd::{FromRawFd, OwnedFd};
use std::ptr::NonNull;

use blkring::{Device, MAX_DEPTH, Uri, Value};

use crate::drivers::Driver;
use crate::error::{ApiError, Result};
use crate::properties::{MAX_RING_ENTRIES, Settings};
use crate::queue::Queue;
use crate::regions::Regions;

/// The maximum number of virtqueues that the virtio driver sets up.
const MAX_VIRTQUEUES: u64 = 128;
/// Prevents a huge `num-queues` from exhausting memory on a device that has no queue limit.
const MAX_QUEUES_AT_START: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub(crate) enum State {
    Created,
    Connected,
    Started,
}

/// The two kinds of queue, each with its own indices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueueKind {
    Regular,
    Poll,
}

pub(crate) struct Instance {
    pub(crate) driver: Driver,
    pub(crate) settings: Settings,
    pub(crate) regions: Regions,
    /// The queues, by kind and then index. They are raw pointers from `Box::leak`, because other
    /// threads use them without holding the instance's lock.
    queues: [Vec<Option<NonNull<Queue>>>; 2],
    is_started: bool,
    connection: Option<(Device, Uri)>,
    /// The descriptor from the `fd` property, which the instance owns once it is connected.
    owned_fd: Option<OwnedFd>,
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
            owned_fd: None,
        }
    }

    fn state(&self) -> State {
        match self.connection {
            None => State::Created,
            Some(_) if self.is_started => State::Started,
            Some(_) => State::Connected,
        }
    }

    /// Fails unless the instance has reached the state `needed`. `what` names the operation for the
    /// error message.
    pub(crate) fn require_at_least(&self, needed: State, what: impl Display) -> Result<()> {
        let (errno, call) = match needed {
            _ if self.state() >= needed => return Ok(()),
            State::Started => (libc::EBUSY, "blkio_start"),
            _ => (libc::ENODEV, "blkio_connect"),
        };
        Err(ApiError::new(errno, format!("cannot {what} before {call}()")))
    }

    /// Fails unless the instance is in exactly the state `needed`.
    pub(crate) fn require_state(&self, needed: State, what: impl Display) -> Result<()> {
        if self.state() <= needed {
            return self.require_at_least(needed, what);
        }
        let call = if needed == State::Created { "blkio_connect" } else { "blkio_start" };
        Err(ApiError::new(libc::EBUSY, format!("cannot {what} after {call}()")))
    }

    /// Returns the device for the operation `what`, which requires at least the state `needed`.
    pub(crate) fn device(&self, needed: State, what: &str) -> Result<Device> {
        self.require_at_least(needed, what)?;
        Ok(self.connection.as_ref().expect("only a created instance has no device").0.clone())
    }

    /// Returns a property of the blkring device as a number, or 0 if it has no such property.
    pub(crate) fn device_number(&self, name: &str) -> u64 {
        match self.connection.as_ref().and_then(|(device, _)| device.property(name)) {
            Some(Value::Number(number)) => number,
            Some(Value::Bool(on)) => on.into(),
            _ => 0,
        }
    }

    pub(crate) fn max_queues(&self) -> u64 {
        if self.driver.is_virtio() {
            return self.device_number("device-queues").min(MAX_VIRTQUEUES);
        }
        self.device_number("max-queues")
    }

    pub(crate) fn connect(&mut self) -> Result<()> {
        self.require_state(State::Created, "connect")?;
        let uri = self.driver.uri(&self.settings)?;
        self.connection = Some((uri.open()?, uri));
        if self.settings.fd != -1 {
            // SAFETY: `Driver::uri` has checked that the descriptor is open, and libblkio's API
            // transfers its ownership to the instance on a successful connect.
            self.owned_fd = Some(unsafe { OwnedFd::from_raw_fd(self.settings.fd) });
        } else if matches!(self.driver, Driver::IoUring | Driver::NvmeIoUring) {
            self.settings.fd = self.device_number("fd") as c_int;
        }
        if self.driver.is_virtio() {
            self.settings.queue_size = self.device_number("queue-size") as c_int;
        } else {
            self.settings.read_only = self.device_number("read-only") != 0;
            self.settings.direct = self.device_number("direct") != 0;
            self.settings.nsid = self.device_number("nsid") as c_int;
        }
        Ok(())
    }

    pub(crate) fn start(&mut self) -> Result<()> {
        self.require_state(State::Connected, "start")?;
        let Settings { num_queues, num_poll_queues, num_entries, .. } = self.settings;
        let total = num_queues as u64 + num_poll_queues as u64;
        let max = self.max_queues().min(MAX_QUEUES_AT_START);
        if total > max {
            let message = format!("num-queues and num-poll-queues may add up to {max} at most");
            return Err(ApiError::invalid(message));
        }
        if num_entries > MAX_RING_ENTRIES {
            return Err(ApiError::invalid(format!("num-entries is above {MAX_RING_ENTRIES}")));
        }
        if self.driver.is_virtio() {
            self.configure_virtqueues(total)?;
        }
        let make = |count, kind| (0..count).map(|_| self.new_queue(kind)).collect::<Result<_>>();
        let queues: [Vec<_>; 2] =
            [make(num_queues, QueueKind::Regular)?, make(num_poll_queues, QueueKind::Poll)?];
        self.queues = queues.map(|queues| queues.into_iter().map(leak_queue).collect());
        self.is_started = true;
        Ok(())
    }

    /// Checks the settings against a virtio device. Its virtqueues are allocated when it is opened,
    /// so it is reopened if the properties set since then need more or larger ones.
    fn configure_virtqueues(&mut self, queues: u64) -> Result<()> {
        let (size, max_size) =
            (self.settings.queue_size as u64, self.device_number("max-queue-size"));
        if queues == 0 {
            return Err(ApiError::invalid("num-queues and num-poll-queues cannot both be 0"));
        }
        if size > max_size {
            return Err(ApiError::invalid(format!("queue-size is above the device's {max_size}")));
        }
        if self.device_number("read-only") != 0 && !self.settings.read_only {
            let message = "the device is read-only; set the property \"read-only\"";
            return Err(ApiError::new(libc::EROFS, message));
        }
        let ring_size = self.device_number("queue-size");
        if (size > ring_size || queues > self.device_number("max-queues"))
            && let Some((device, uri)) = self.connection.take()
        {
            drop(device);
            let uri = uri.with("queues", queues.to_string());
            let uri = uri.with("queue-size", size.max(ring_size).to_string());
            let device = uri.open().inspect_err(|_| {
                // The instance is back in the created state. Close the descriptor that it owns, and
                // reset `fd` so that another connect cannot use the stale number.
                (self.owned_fd, self.settings.fd) = (None, -1);
            })?;
            self.connection = Some((device, uri));
        }
        Ok(())
    }

    fn new_queue(&self, kind: QueueKind) -> Result<Queue> {
        let device = self.device(State::Connected, "make a queue")?;
        let Settings { queue_size, num_entries, .. } = self.settings;
        let entries = if self.driver.is_virtio() { queue_size } else { num_entries };
        let depth = MAX_DEPTH.min(entries as usize);
        let inner = match kind {
            QueueKind::Regular => device.queue(depth)?,
            QueueKind::Poll if device.supports_poll_queues() => device.poll_queue(depth)?,
            QueueKind::Poll => return Err(ApiError::invalid("this device has no poll queues")),
        };
        Ok(Queue::new(inner, kind, device, self.regions.region_cache()))
    }

    pub(crate) fn queue(&self, kind: QueueKind, index: c_int) -> Result<NonNull<Queue>> {
        let entry = usize::try_from(index).ok().and_then(|at| self.queues[kind as usize].get(at));
        let missing =
            || ApiError::new(libc::ENOENT, format!("no such queue has the index {index}"));
        entry.copied().flatten().ok_or_else(missing)
    }

    /// Adds a queue at the lowest free index, and returns that index.
    pub(crate) fn add_queue(&mut self, kind: QueueKind) -> Result<c_int> {
        if self.driver.is_virtio() {
            return Err(ApiError::new(libc::ENOTSUP, "this driver cannot add queues"));
        }
        self.require_at_least(State::Started, "add a queue")?;
        let queue = self.new_queue(kind)?;
        let queues = &mut self.queues[kind as usize];
        let index = queues.iter().position(Option::is_none).unwrap_or(queues.len());
        queues.resize(queues.len().max(index + 1), None);
        queues[index] = leak_queue(queue);
        Ok(index as c_int)
    }

    pub(crate) fn remove_queue(&mut self, kind: QueueKind, index: c_int) -> Result<()> {
        let queue = self.queue(kind, index)?;
        self.queues[kind as usize][index as usize] = None;
        self.close(queue);
        Ok(())
    }

    /// Closes and frees a queue that has been removed from `queues`.
    fn close(&mut self, queue: NonNull<Queue>) {
        // SAFETY: the pointer comes from `Box::leak` in `leak_queue` and is no longer in `queues`,
        // so it is freed only once. C may not use a queue after removing it or destroying the
        // instance.
        if !unsafe { Box::from_raw(queue.as_ptr()) }.close() {
            self.regions.leak_allocations();
        }
    }
}

fn leak_queue(queue: Queue) -> Option<NonNull<Queue>> {
    Some(Box::leak(Box::new(queue)).into())
}

impl Drop for Instance {
    // Close the queues first. The fields are then dropped in order: the regions before the device.
    fn drop(&mut self) {
        for queue in std::mem::take(&mut self.queues).into_iter().flatten().flatten() {
            self.close(queue);
        }
    }
}
