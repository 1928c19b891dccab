//! The virtio block device (virtio 1.2, 5.2): from a chain of descriptors to a request, and back.

use std::ptr;

use blkring_drivers::virtio::Features;
use blkring_drivers::virtio::spec::block::{
    Config, SECTOR_SHIFT, SERIAL_BYTES, UNMAP, kind, status,
};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::chain::{Chain, scatter, take};
use super::memory::Memory;
use super::ring::Ring;
use super::{Dialect, MAX_RINGS};
use crate::raw::Segment;
use crate::server::engine::{DEPTH, Engine};
use crate::server::{Shared, buffers};
use crate::wire::violation;
use crate::{Device, Domain, ErrorKind, Flags, Limits, Op, Request, Result};

const SECTOR_BYTES: u32 = 1 << SECTOR_SHIFT;
/// With the header and the status, this fills QEMU's default ring.
const MAX_SEGMENTS: u32 = 126;
/// Keeps a whole request small enough to be copied, if it has to be.
const MAX_SEGMENT_BYTES: u32 = 256 << 10;
const MAX_RANGE_SECTORS: u32 = 1 << 21;

/// `virtio_blk_req`, up to the data.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    reserved: U32,
    sector: U64,
}

/// `virtio_blk_discard_write_zeroes`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Range {
    sector: U64,
    sectors: U32,
    flags: U32,
}

/// A request in flight. The queue may point at the chain's parts.
struct Slot {
    chain: Chain,
    status: *mut u8,
    ring: usize,
    head: u16,
    /// How many bytes of data the client gets.
    read_bytes: u32,
}

/// What becomes of a request.
enum Verdict {
    Submit(Request),
    Answer(u8),
    /// It stays in the ring until there is memory.
    Wait,
}

pub(super) struct Disk<'a> {
    /// Dropped before `slots`: it ends the requests that point there.
    pub(super) engine: Engine<'a>,
    slots: Vec<Slot>,
    free_slots: Vec<usize>,
    limits: Limits,
    serial: [u8; SERIAL_BYTES],
    dialect: Dialect,
    /// A client that cannot flush expects each write to be durable (5.2.5.1).
    pub(super) writes_through: bool,
    /// Whether the last request had to stay in its ring.
    pub(super) is_held_up: bool,
}

impl Slot {
    #[inline]
    fn answer(&self, ring: &mut Ring, status: u8) {
        // The length counts from the first writable byte, and must reach the status (2.7.8).
        let data_bytes =
            if status == status::OK { self.read_bytes } else { self.chain.zero_writable() };
        // SAFETY: the byte is the client's, whose memory stays mapped while a request is in flight.
        unsafe { self.status.write_volatile(status) };
        ring.complete(self.head, data_bytes.saturating_add(1));
    }
}

impl<'a> Disk<'a> {
    pub(super) fn new(shared: &'a Shared, device: Device, name: &str, dialect: Dialect) -> Self {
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
            // None of the client's memory is in it, so all data is copied.
            limits.domain = Domain::unique();
        }
        Self {
            limits,
            engine: Engine::new(shared, device),
            slots: (0..DEPTH).map(slot).collect(),
            free_slots: (0..DEPTH).rev().collect(),
            serial,
            dialect,
            writes_through: true,
            is_held_up: false,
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
        let limits = self.engine.device.limits();
        let block_bytes = limits.request_alignment.max(limits.buffer_alignment).max(SECTOR_BYTES);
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

    /// Takes the request at `head` from `ring`, whose number is `ring_index`, if there is room.
    #[inline]
    pub(super) fn start(
        &mut self,
        memory: &Memory,
        ring: &mut Ring,
        ring_index: usize,
        head: u16,
    ) -> Result<bool> {
        self.is_held_up = true;
        let (true, Some(&index)) = (self.engine.has_room()?, self.free_slots.last()) else {
            return Ok(false);
        };
        let slot = &mut self.slots[index];
        ring.follow(memory, head, &mut slot.chain)?;
        slot.status = slot
            .chain
            .cut_status()
            .ok_or_else(|| violation("a request has no room for its status"))?;
        (slot.ring, slot.head, slot.read_bytes) = (ring_index, head, 0);
        match self.translate(index)? {
            Verdict::Submit(request) => {
                self.free_slots.pop();
                self.engine.submit(request.user_data(index as u64));
            }
            Verdict::Answer(status) => self.slots[index].answer(ring, status),
            Verdict::Wait => return Ok(false),
        }
        ring.advance();
        self.is_held_up = false;
        Ok(true)
    }

    /// The offset of a range that lies inside the disk. That may have grown; a file may not.
    #[inline]
    fn offset(limits: &mut Limits, device: &Device, sector: U64, len: u64) -> Option<u64> {
        let offset = sector.get().checked_mul(SECTOR_BYTES.into())?;
        let end = offset.checked_add(len)?;
        if end > limits.capacity {
            limits.capacity = device.capacity();
        }
        (end <= limits.capacity).then_some(offset)
    }

    #[inline]
    fn translate(&mut self, index: usize) -> Result<Verdict> {
        const FAILURE: Result<Verdict> = Ok(Verdict::Answer(status::IOERR));
        let Self { engine, limits, .. } = self;
        let Slot { chain, read_bytes, .. } = &mut self.slots[index];
        let (readable, writable) = chain.parts.split_at_mut(chain.readable);
        let mut header = Header::new_zeroed();
        let readable = take(readable, header.as_mut_bytes());
        let readable = readable.ok_or_else(|| violation("a request has no header"))?;
        let durability = if self.writes_through { Flags::FUA } else { Flags::empty() };
        let (op, data, flags) = match header.kind.get() {
            kind::IN => (Op::Read, writable, Flags::empty()),
            kind::OUT => (Op::Write, readable, durability),
            kind::FLUSH => return Ok(Verdict::Submit(Request::flush())),
            kind::GET_ID => {
                *read_bytes = scatter(&self.serial, writable) as u32;
                return Ok(Verdict::Answer(status::OK));
            }
            kind @ (kind::DISCARD | kind::WRITE_ZEROES) => {
                let mut range = Range::new_zeroed();
                let Some([]) = take(readable, range.as_mut_bytes()) else { return FAILURE };
                return Ok(self.clear(kind, &range, durability));
            }
            _ => return Ok(Verdict::Answer(status::UNSUPP)),
        };
        let len: u64 = data.iter().map(|part| part.len() as u64).sum();
        let offset = Self::offset(limits, &engine.device, header.sector, len);
        let Some(offset) = offset.filter(|_| len < u32::MAX.into()) else { return FAILURE };
        *read_bytes = if op == Op::Read { len as u32 } else { 0 };
        let is_direct = |part: &Segment<'_>| {
            (part.as_ptr().addr() | part.len()) & (limits.buffer_alignment as usize - 1) == 0
                && (limits.domain == Domain::HOST || limits.domain == part.domain())
        };
        // SAFETY: the memory stays mapped, and the slot as it is, until the request has ended. A
        // client that touches the bytes meanwhile gets or stores a mixture, as with any disk.
        let request = unsafe {
            match &*data {
                [] => return Ok(Verdict::Answer(status::OK)),
                [part] if is_direct(part) => Request::raw(op, offset, *part),
                parts if parts.iter().all(is_direct) => Request::raw_vectored(op, offset, parts),
                _ => return Self::copy(engine, op, offset, data, flags),
            }
        };
        Ok(Verdict::Submit(request.flags(flags)))
    }

    /// A transfer through a buffer, for memory that the device cannot use as it is.
    #[cold]
    fn copy(
        engine: &mut Engine<'_>,
        op: Op,
        offset: u64,
        data: &mut [Segment<'static>],
        flags: Flags,
    ) -> Result<Verdict> {
        let len = data.iter().map(Segment::len).sum();
        if len > buffers::MAX_BYTES {
            return Ok(Verdict::Answer(status::IOERR));
        }
        let Some(mut buffer) = engine.take_buffer(len)? else { return Ok(Verdict::Wait) };
        if op == Op::Read {
            return Ok(Verdict::Submit(Request::read(offset, buffer)));
        }
        take(data, &mut buffer);
        Ok(Verdict::Submit(Request::write(offset, buffer).flags(flags)))
    }

    /// A discard or a write zeroes.
    fn clear(&mut self, kind: u32, range: &Range, durability: Flags) -> Verdict {
        let len = u64::from(range.sectors.get()) << SECTOR_SHIFT;
        let flags = match (kind, range.flags.get()) {
            (kind::DISCARD, 0) => Flags::empty(),
            (kind::WRITE_ZEROES, UNMAP) => durability,
            (kind::WRITE_ZEROES, 0) => durability | Flags::NO_UNMAP,
            _ => return Verdict::Answer(status::UNSUPP),
        };
        let request = if kind == kind::DISCARD { Request::discard } else { Request::write_zeroes };
        match Self::offset(&mut self.limits, &self.engine.device, range.sector, len) {
            Some(offset) => Verdict::Submit(request(offset, len).flags(flags)),
            None => Verdict::Answer(status::IOERR),
        }
    }

    /// Returns the requests that have ended to their rings.
    #[inline]
    pub(super) fn collect(&mut self, rings: &mut [Ring]) {
        while let Some(completion) = self.engine.pop() {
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
                    scatter(&buffer, &slot.chain.parts[slot.chain.readable..]);
                }
                self.engine.give_buffer(Some(buffer));
            }
            slot.answer(&mut rings[slot.ring], status);
            self.free_slots.push(index);
        }
    }
}
