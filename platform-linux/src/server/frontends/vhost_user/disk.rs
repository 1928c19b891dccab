//! The virtio block device (virtio 1.2, section 5.2). Translates descriptor chains to requests, and
//! completions to used ring entries.

#![allow(unsafe_code, reason = "submits raw requests on the client's memory, and writes statuses")]

use std::os::fd::OwnedFd;
use std::ptr;

use blkring_drivers::virtio::Features;
use blkring_drivers::virtio::spec::block::{
    Config, DiscardWriteZeroes, RequestHeader, SECTOR_BYTES, SECTOR_SHIFT, SERIAL_BYTES,
    WRITE_ZEROES_FLAG_UNMAP, request_type, status,
};
use zerocopy::{FromZeros, IntoBytes};

use super::chain::{Chain, gather, scatter};
use super::memory::Memory;
use super::ring::Ring;
use super::{Dialect, MAX_RINGS};
use crate::raw::Segment;
use crate::server::frontends::connection::SocketConnection;
use crate::server::worker::{QUEUE_DEPTH, Worker};
use crate::server::{buffers, padding};
use crate::wire::vhost_user::MemoryRegion;
use crate::wire::violation;
use crate::{Device, Domain, ErrorKind, Flags, Limits, Op, Request, Result};

/// `seg_max`. With the header and the status, it fills QEMU's default ring of 128 descriptors.
const MAX_SEGMENTS: u32 = 126;
/// `size_max`. It keeps the largest request within the size of a bounce buffer.
const MAX_SEGMENT_BYTES: u32 = 256 << 10;
const MAX_RANGE_SECTORS: u32 = 1 << 21;

/// The state of a request in flight. A vectored request borrows `chain.parts`, so the slot must not
/// change until the request completes.
struct Slot {
    chain: Chain,
    status: *mut u8,
    ring: usize,
    head: u16,
    /// The number of data bytes that a successful request writes to the client's memory.
    read_bytes: u32,
}

/// What to do with a request from the ring.
enum Action {
    Submit(Request),
    /// Complete it at once with this status.
    Complete(u8),
    /// Leave it in the ring until a bounce buffer is available.
    Retry,
}

/// The disk owns the client's memory, so that no region can be removed while a request uses it.
pub(super) struct Disk<'a> {
    /// Declared before `memory` and `slots`, because dropping it waits for the requests that use them.
    pub(super) worker: Worker<'a>,
    memory: Memory,
    slots: Vec<Slot>,
    free_slots: Vec<usize>,
    limits: Limits,
    serial: [u8; SERIAL_BYTES],
    dialect: Dialect,
    /// Set unless the client has negotiated `VIRTIO_BLK_F_FLUSH`. A client that cannot flush
    /// expects every write to be durable (section 5.2.5.1).
    pub(super) is_write_through: bool,
    /// Whether the last request had to stay in its ring, for lack of a queue entry or a buffer.
    pub(super) is_blocked: bool,
}

impl Slot {
    /// Writes the status, and adds the request to the used ring.
    ///
    /// # Safety
    /// No region has been removed since the slot's chain was read and its status split off.
    #[inline]
    unsafe fn complete(&self, ring: &mut Ring, status: u8) {
        // The used length counts from the first writable byte, and must include the status (section
        // 2.7.8). So a failed request zeroes its data, rather than claim unwritten bytes. One
        // that is larger than the device announced claims no bytes at all.
        let data_bytes = match status {
            status::OK => Some(self.read_bytes),
            // SAFETY: the caller guarantees that the chain's regions are still mapped.
            _ => unsafe { self.chain.zero_writable(MAX_SEGMENTS * MAX_SEGMENT_BYTES) },
        };
        // SAFETY: the status was part of the chain, whose regions are still mapped.
        unsafe { self.status.write_volatile(status) };
        ring.complete(self.head, data_bytes.map_or(0, |bytes| bytes.saturating_add(1)));
    }
}

impl<'a> Disk<'a> {
    pub(super) fn new(
        connection: &SocketConnection<'a>,
        device: Device,
        name: &str,
        dialect: Dialect,
    ) -> Self {
        let slot = |_| Slot {
            chain: Chain::default(),
            status: ptr::null_mut(),
            ring: 0,
            head: 0,
            read_bytes: 0,
        };
        let mut serial = [0; SERIAL_BYTES];
        serial.iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte);
        let mut limits = device.limits();
        if device.backend().needs_private_memory() {
            // No segment belongs to a new domain, so all data goes through bounce buffers.
            limits.domain = Domain::unique();
        }
        Self {
            limits,
            memory: Memory::new(device.clone()),
            worker: Worker::new(connection.server, &connection.guard, device),
            slots: (0..QUEUE_DEPTH).map(slot).collect(),
            free_slots: (0..QUEUE_DEPTH).rev().collect(),
            serial,
            dialect,
            is_write_through: true,
            is_blocked: false,
        }
    }

    pub(super) fn memory(&self) -> &Memory {
        &self.memory
    }

    pub(super) fn add_region(&mut self, layout: MemoryRegion, file: &OwnedFd) -> Result<()> {
        self.memory.add(layout, file)
    }

    /// Waits for the requests in flight, and removes the regions for which `keep` returns false.
    pub(super) fn retain_regions(
        &mut self,
        rings: &mut [Ring],
        keep: impl Fn(MemoryRegion) -> bool,
    ) {
        self.drain(rings);
        self.memory.retain(keep);
    }

    /// Waits for every request in flight, and returns each to its ring.
    pub(super) fn drain(&mut self, rings: &mut [Ring]) {
        while self.worker.outstanding() != 0 {
            self.worker.wait();
            self.process_completions(rings);
        }
    }

    pub(super) fn features(&self) -> Features {
        use Features as F;
        let mut features = F::VERSION_1 | F::INDIRECT_DESC | F::EVENT_IDX | F::MQ | F::FLUSH;
        features |= F::SIZE_MAX | F::SEG_MAX | F::BLK_SIZE;
        features.set(F::RO, self.limits.read_only);
        features.set(F::WRITE_ZEROES, !self.limits.read_only);
        features.set(F::DISCARD, !self.limits.read_only && self.limits.max_discard != 0);
        features
    }

    pub(super) fn config(&self) -> Config {
        let limits = self.worker.device.limits();
        let block_bytes = padding::block_bytes(&limits);
        Config {
            capacity: (limits.capacity >> SECTOR_SHIFT).into(),
            size_max: MAX_SEGMENT_BYTES.into(),
            seg_max: MAX_SEGMENTS.into(),
            blk_size: block_bytes.into(),
            writeback: 1,
            num_queues: MAX_RINGS.into(),
            max_discard_sectors: MAX_RANGE_SECTORS.into(),
            max_discard_seg: 1.into(),
            discard_sector_alignment: (limits.discard_alignment.max(block_bytes) >> SECTOR_SHIFT)
                .into(),
            max_write_zeroes_sectors: MAX_RANGE_SECTORS.into(),
            max_write_zeroes_seg: 1.into(),
            write_zeroes_may_unmap: 1,
            ..Config::new_zeroed()
        }
    }

    /// Starts the request whose first descriptor is `head`. Returns false, and leaves it in `ring`,
    /// if it has to wait for a queue entry or a buffer.
    #[inline]
    pub(super) fn start(&mut self, ring: &mut Ring, ring_index: usize, head: u16) -> Result<bool> {
        self.is_blocked = true;
        let (true, Some(&index)) = (self.worker.can_submit()?, self.free_slots.last()) else {
            return Ok(false);
        };
        let slot = &mut self.slots[index];
        // SAFETY: a chain is used only until its request completes, and `retain_regions` and
        // dropping the disk both wait for that.
        unsafe { ring.read_chain(&self.memory, head, &mut slot.chain) }?;
        slot.status = slot
            .chain
            .split_off_status()
            .ok_or_else(|| violation("a request has no writable byte for its status"))?;
        (slot.ring, slot.head, slot.read_bytes) = (ring_index, head, 0);
        // SAFETY: the slot's chain has just been read.
        match unsafe { self.translate(index) }? {
            Action::Submit(request) => {
                self.free_slots.pop();
                self.worker.submit(request.user_data(index as u64));
            }
            // SAFETY: the slot's chain has just been read.
            Action::Complete(status) => unsafe { self.slots[index].complete(ring, status) },
            Action::Retry => return Ok(false),
        }
        ring.advance(head);
        self.is_blocked = false;
        Ok(true)
    }

    /// Returns the byte offset of a range, if the range is inside the disk. The size is read again
    /// on a miss, because the volume may have grown. The queue's own check is not enough, because
    /// it lets a write extend a file.
    #[inline]
    fn checked_offset(limits: &mut Limits, device: &Device, sector: u64, len: u64) -> Option<u64> {
        let offset = sector.checked_mul(SECTOR_BYTES.into())?;
        let end = offset.checked_add(len)?;
        if end > limits.capacity {
            limits.capacity = device.capacity();
        }
        (end <= limits.capacity).then_some(offset)
    }

    /// # Safety
    /// No region has been removed since the chain of slot `index` was read. If this returns a
    /// request, the slot stays unchanged until that completes.
    #[inline]
    unsafe fn translate(&mut self, index: usize) -> Result<Action> {
        const FAILURE: Result<Action> = Ok(Action::Complete(status::IOERR));
        let Self { worker, limits, .. } = self;
        let Slot { chain, read_bytes, .. } = &mut self.slots[index];
        let (readable, writable) = chain.parts.split_at_mut(chain.readable);
        let mut header = RequestHeader::new_zeroed();
        // SAFETY: the caller guarantees that the chain's regions are still mapped.
        let readable = unsafe { gather(readable, header.as_mut_bytes()) };
        let readable = readable.ok_or_else(|| violation("a request has no header"))?;
        let durability = if self.is_write_through { Flags::FUA } else { Flags::empty() };
        let (op, data, flags) = match header.request_type.get() {
            request_type::IN => (Op::Read, writable, Flags::empty()),
            request_type::OUT => (Op::Write, readable, durability),
            request_type::FLUSH => return Ok(Action::Submit(Request::flush())),
            request_type::GET_ID => {
                // SAFETY: the chain's regions are still mapped.
                *read_bytes = unsafe { scatter(&self.serial, writable) } as u32;
                return Ok(Action::Complete(status::OK));
            }
            kind @ (request_type::DISCARD | request_type::WRITE_ZEROES) => {
                let mut range = DiscardWriteZeroes::new_zeroed();
                // SAFETY: the chain's regions are still mapped.
                let rest = unsafe { gather(readable, range.as_mut_bytes()) };
                let Some([]) = rest else { return FAILURE };
                return Ok(self.translate_range_request(kind, &range, durability));
            }
            _ => return Ok(Action::Complete(status::UNSUPP)),
        };
        let len: u64 = data.iter().map(|part| part.len() as u64).sum();
        let offset = Self::checked_offset(limits, &worker.device, header.sector.get(), len);
        let Some(offset) = offset.filter(|_| len < u32::MAX.into()) else { return FAILURE };
        *read_bytes = if op == Op::Read { len as u32 } else { 0 };
        let is_direct = |part: &Segment<'_>| {
            (part.as_ptr().addr() | part.len()) & (limits.buffer_alignment as usize - 1) == 0
                && (limits.domain == Domain::HOST || limits.domain == part.domain())
        };
        // SAFETY: the client's memory stays mapped, and the slot that holds `parts` is not reused,
        // until the request completes. The client can change the data meanwhile, or name a page
        // twice. Only a backend that allows for that gets here, because `new` has made `is_direct`
        // false for one that `needs_private_memory`.
        let request = unsafe {
            match &*data {
                [] => return Ok(Action::Complete(status::OK)),
                [part] if is_direct(part) => Request::raw(op, offset, *part),
                parts if parts.iter().all(is_direct) => Request::raw_vectored(op, offset, parts),
                _ => return Self::bounce(worker, op, offset, data, flags),
            }
        };
        Ok(Action::Submit(request.flags(flags)))
    }

    /// Transfers through a bounce buffer, for memory that is misaligned or that the device cannot
    /// access.
    ///
    /// # Safety
    /// `data` lies in regions of the client's memory that are still mapped.
    #[cold]
    unsafe fn bounce(
        worker: &mut Worker<'_>,
        op: Op,
        offset: u64,
        data: &mut [Segment<'static>],
        flags: Flags,
    ) -> Result<Action> {
        let len = data.iter().map(Segment::len).sum();
        if len > buffers::MAX_BUFFER_BYTES {
            return Ok(Action::Complete(status::IOERR));
        }
        let Some(mut buffer) = worker.alloc_buffer(len)? else { return Ok(Action::Retry) };
        if op == Op::Read {
            return Ok(Action::Submit(Request::read(offset, buffer)));
        }
        // SAFETY: the caller guarantees that `data` is still mapped.
        unsafe { gather(data, &mut buffer) };
        Ok(Action::Submit(Request::write(offset, buffer).flags(flags)))
    }

    /// Translates a discard or a write zeroes request.
    fn translate_range_request(
        &mut self,
        kind: u32,
        range: &DiscardWriteZeroes,
        durability: Flags,
    ) -> Action {
        let len = u64::from(range.num_sectors.get()) << SECTOR_SHIFT;
        let flags = match (kind, range.flags.get()) {
            (request_type::DISCARD, 0) => Flags::empty(),
            (request_type::WRITE_ZEROES, WRITE_ZEROES_FLAG_UNMAP) => durability,
            (request_type::WRITE_ZEROES, 0) => durability | Flags::NO_UNMAP,
            _ => return Action::Complete(status::UNSUPP),
        };
        let request =
            if kind == request_type::DISCARD { Request::discard } else { Request::write_zeroes };
        match Self::checked_offset(&mut self.limits, &self.worker.device, range.sector.get(), len) {
            Some(offset) => Action::Submit(request(offset, len).flags(flags)),
            None => Action::Complete(status::IOERR),
        }
    }

    /// Adds the completed requests to their used rings, and publishes them.
    #[inline]
    pub(super) fn process_completions(&mut self, rings: &mut [Ring]) {
        while let Some(completion) = self.worker.pop() {
            let index = completion.user_data as usize;
            let slot = &self.slots[index];
            let status = match completion.result.map_err(|error| error.kind()) {
                Ok(_) => status::OK,
                Err(ErrorKind::Unsupported) => status::UNSUPP,
                Err(ErrorKind::NoSpace) if self.dialect == Dialect::Blkring => status::NO_SPACE,
                Err(_) => status::IOERR,
            };
            if let Some(buffer) = completion.into_buffer() {
                if status == status::OK && slot.read_bytes != 0 {
                    // SAFETY: no region is removed while a request is in flight.
                    unsafe { scatter(&buffer, &slot.chain.parts[slot.chain.readable..]) };
                }
                self.worker.recycle_buffer(Some(buffer));
            }
            // SAFETY: no region is removed while a request is in flight.
            unsafe { slot.complete(&mut rings[slot.ring], status) };
            self.free_slots.push(index);
        }
        rings.iter_mut().for_each(Ring::publish);
    }
}
