//! One connection to a volume: its queue, and the memory that is mapped for it.

#![allow(unsafe_code, reason = "maps the library's heap for the device")]

use std::mem;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Duration;

use blkring::backend::Pages;
use blkring::raw::Segment;
use blkring::volume::Access;
use blkring::{Device, Domain, ErrorKind, Flags, Mapping, Queue};

use crate::ffi::Result;
use crate::heap::Heap;
use crate::pool::LazyPool;

pub(crate) const RECONNECT_TIMEOUT: Duration = Duration::from_secs(60);

/// Which layer reconnects after the connection is lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recovery {
    None,
    /// The NBD client reconnects by itself, and keeps old writes from overwriting newer ones.
    ByDevice,
    /// The worker reconnects, because the vhost-user client cannot. Resending is safe, because
    /// requests fail only once the old server has stopped executing them.
    ByWorker,
}

/// The parameters for connecting, and for reconnecting.
pub(crate) struct Target {
    pub(crate) pool: Arc<LazyPool>,
    pub(crate) heap: Arc<Heap>,
    pub(crate) volume: String,
    pub(crate) access: Access,
    pub(crate) depth: usize,
    pub(crate) recovery: Recovery,
}

// The fields are dropped in this order, so the queue stops before its memory is unmapped.
pub(crate) struct Connection {
    pub(crate) queue: Queue,
    completion_fd: RawFd,
    mappings: Vec<(Box<Mapping>, Arc<Pages>)>,
    device: Device,
    pub(super) heap: Arc<Heap>,
    pub(super) write_flags: Flags,
}

impl Target {
    pub(crate) fn connect(&self) -> Result<Connection> {
        self.pool.call(|pool| {
            let device = pool.open(&self.volume, None, self.access)?;
            if self.access == Access::ReadWrite && device.limits().read_only {
                return Err(ErrorKind::ReadOnly.into());
            }
            let mut queue = device.queue(self.depth)?;
            let completion_fd = queue.completion_fd()?.as_raw_fd();
            // A server that dies loses unflushed writes. Continuing on a new server without an
            // error is therefore safe only if every acknowledged write was durable.
            let write_flags =
                if self.recovery == Recovery::None { Flags::empty() } else { Flags::FUA };
            let (mappings, heap) = (Vec::new(), self.heap.clone());
            Ok(Connection { queue, completion_fd, mappings, device, heap, write_flags })
        })
    }
}

impl Connection {
    pub(super) fn block_bytes(&self) -> usize {
        let limits = self.queue.limits();
        limits.request_alignment.max(limits.buffer_alignment) as usize
    }

    /// Whether the device still holds requests after a time-out and a reset, in memory that can be
    /// [unshared](Heap::unshare). A device that uses the program's memory directly never counts as
    /// stuck, because there is no alternative to waiting for it.
    pub(super) fn is_stuck(&self) -> bool {
        self.queue.abandonment().is_some()
            && self.queue.outstanding() != 0
            && self.queue.limits().domain != Domain::HOST
    }

    /// Closes the queue, and returns whether the device has stopped using the requests' memory. If
    /// it has not, the mappings are leaked.
    pub(super) fn close(self) -> bool {
        let is_quiesced = self.queue.close();
        if !is_quiesced {
            mem::forget(self.mappings);
        }
        is_quiesced
    }

    pub(super) fn completion_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor belongs to `self.queue`, which is never replaced and so keeps it
        // open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.completion_fd) }
    }

    /// A segment for the `len` bytes at `start`, or `None` if the device cannot use that memory
    /// directly. A heap chunk is mapped on first use. The segment is valid for as long as this
    /// connection exists.
    pub(super) fn segment_for(
        &mut self,
        start: NonNull<u8>,
        len: u32,
    ) -> Result<Option<Segment<'static>>, ErrorKind> {
        let limits = self.queue.limits();
        if !start.addr().get().is_multiple_of(limits.buffer_alignment as usize) {
            return Ok(None);
        }
        if limits.domain == Domain::HOST {
            return Ok(Some(Segment::host(start, len)));
        }
        if self.mapped(start, len).is_none()
            && let Some(chunk) = self.heap.chunk_of(start, len as usize)
        {
            let span = chunk.span();
            let memory = NonNull::slice_from_raw_parts(span.start, span.len);
            // SAFETY: `mappings` holds a reference to the chunk next to its mapping, and both are
            // dropped only after the queue, or are leaked.
            let mapping = unsafe { self.device.map(memory, span.file) };
            self.mappings.push((Box::new(mapping.map_err(|error| error.kind())?), chunk));
        }
        // SAFETY: each mapping is boxed, so it does not move, and it lives as long as the
        // connection. A transfer gets new segments when it restarts on another connection.
        Ok(self.mapped(start, len).map(|segment| unsafe { segment.detach() }))
    }

    fn mapped(&self, start: NonNull<u8>, len: u32) -> Option<Segment<'_>> {
        self.mappings.iter().find_map(|(mapping, _)| mapping.segment(start, len))
    }
}
