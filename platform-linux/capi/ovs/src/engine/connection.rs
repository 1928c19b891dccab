//! One connection to a volume: its queue, and the memory that it can reach.

use std::mem;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::time::Duration;

use blkring::backend::Pages;
use blkring::raw::Segment;
use blkring::volume::Access;
use blkring::{Device, Domain, ErrorKind, Flags, Mapping, Queue};

use crate::call::Result;
use crate::heap::Heap;
use crate::source::Source;

pub(crate) const RECONNECT_TIMEOUT: Duration = Duration::from_secs(60);

/// Who replaces a lost connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recovery {
    None,
    /// NBD does it by itself, and sees to it that no old write lands on a new one.
    ByDevice,
    /// vhost-user cannot. Its requests fail only once the server has let go of them.
    ByWorker,
}

/// All that it takes to connect, and to connect again.
pub(crate) struct Target {
    pub(crate) source: Arc<Source>,
    pub(crate) heap: Arc<Heap>,
    pub(crate) volume: String,
    pub(crate) access: Access,
    pub(crate) depth: usize,
    pub(crate) recovery: Recovery,
}

// The fields are dropped in this order: the device lets go of memory before that is unmapped.
pub(crate) struct Link {
    pub(crate) queue: Queue,
    completion_fd: RawFd,
    mappings: Vec<(Box<Mapping>, Arc<Pages>)>,
    device: Device,
    pub(super) heap: Arc<Heap>,
    pub(super) write_flags: Flags,
}

impl Target {
    pub(crate) fn connect(&self) -> Result<Link> {
        self.source.ask(|pool| {
            let device = pool.open(&self.volume, None, self.access)?;
            if self.access == Access::ReadWrite && device.limits().read_only {
                return Err(ErrorKind::ReadOnly.into());
            }
            let mut queue = device.queue(self.depth)?;
            let completion_fd = queue.completion_fd()?.as_raw_fd();
            // A server that dies forgets what was not flushed. To carry on regardless is safe only
            // if no write has been acknowledged before it was durable.
            let write_flags =
                if self.recovery == Recovery::None { Flags::empty() } else { Flags::FUA };
            let (mappings, heap) = (Vec::new(), self.heap.clone());
            Ok(Link { queue, completion_fd, mappings, device, heap, write_flags })
        })
    }
}

impl Link {
    pub(super) fn block_bytes(&self) -> usize {
        let limits = self.queue.limits();
        limits.request_alignment.max(limits.buffer_alignment) as usize
    }

    /// Whether the device keeps requests through a time-out and a reset, in memory that can be
    /// [withdrawn](Heap::withdraw). One that uses the program's own memory must be waited for.
    pub(super) fn is_stuck(&mut self) -> bool {
        self.queue.core().abandonment().is_some()
            && self.queue.outstanding() != 0
            && self.queue.limits().domain != Domain::HOST
    }

    /// Returns whether the device has let go of the requests' memory. If not, ours is leaked.
    pub(super) fn close(self) -> bool {
        let has_let_go = self.queue.close();
        if !has_let_go {
            mem::forget(self.mappings);
        }
        has_let_go
    }

    pub(super) fn completion_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the queue keeps it open, and is never replaced.
        unsafe { BorrowedFd::borrow_raw(self.completion_fd) }
    }

    /// The `len` bytes at `start`, if the device can use them in place. The segment is valid for
    /// as long as this link.
    pub(super) fn reach(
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
            // SAFETY: the chunk is kept beside its mapping, and both outlast the queue's requests.
            let mapping = unsafe { self.device.map(memory, span.file) };
            self.mappings.push((Box::new(mapping.map_err(|error| error.kind())?), chunk));
        }
        // SAFETY: a mapping is boxed, and stays as long as the link. No transfer takes a segment
        // from one link to the next.
        Ok(self.mapped(start, len).map(|segment| unsafe { segment.detach() }))
    }

    fn mapped(&self, start: NonNull<u8>, len: u32) -> Option<Segment<'_>> {
        self.mappings.iter().find_map(|(mapping, _)| mapping.segment(start, len))
    }
}
