//! The memory of a queue's commands, and the chains that are made of it (5.2.6).
//!
//! A plain read or write touches one cache line: its header, its indirect table, and its status,
//! which lies in a byte of the table that the device ignores. Where the device is another CPU,
//! each further line would cost both sides a miss.

use core::iter;
use core::mem::offset_of;

use blkring_core::{Error, ErrorKind};

use super::memory::{APART_BYTES, Array, Dma, Plain};
use super::negotiate::Terms;
use super::ring::{PLAIN_CHAIN, Part, Ring};
use super::spec::VolatileLe;
use super::spec::block::{DiscardWriteZeroes, RequestHeader, SECTOR_SHIFT, request_type};
use super::spec::ring::{Descriptor, desc_flags};
use crate::hal::Hal;

/// What the status is until the device writes it.
pub(super) const NO_STATUS: u8 = 0xff;

/// The length of the sector and status that end an append.
pub(super) const APPEND_TRAILER_BYTES: u32 = 9;

/// The header of a zone report, or one of its descriptors.
pub(super) type Record = [VolatileLe<u64>; 8];

/// The records of the report with which a queue looks through all zones.
pub(super) const PAGE_RECORDS: usize = 64;
pub(super) const PAGE_BYTES: u32 = (PAGE_RECORDS * size_of::<Record>()) as u32;

/// The two cache lines of one id. Only an append touches the second.
#[repr(C)]
struct Lines {
    header: RequestHeader,
    table: [Descriptor; PLAIN_CHAIN as usize],
    /// An append ends with more than a status, and so has a table of its own.
    append_sector: VolatileLe<u64>,
    /// In the low byte.
    append_status: VolatileLe<u64>,
    append_table: [Descriptor; PLAIN_CHAIN as usize],
}

/// What the other commands need.
#[repr(C)]
pub(super) struct Scratch {
    /// A report of one zone, the header of a longer one, or the serial number.
    pub report: [Record; 2],
    range: DiscardWriteZeroes,
}

// SAFETY: every field is made of `VolatileLe` integers.
unsafe impl Plain for Lines {}
// SAFETY: as for `Lines`.
unsafe impl Plain for Scratch {}

const _: () = assert!(offset_of!(Lines, append_sector) == 64 && size_of::<Lines>() == APART_BYTES);

pub(super) struct Commands {
    lines: Array<Lines>,
    scratch: Array<Scratch>,
    /// For each id, a table of `1 << table_shift` descriptors.
    tables: Array<Descriptor>,
    table_shift: u32,
    /// Only a zoned device has more than one record here.
    pub page: Array<Record>,
    pub is_indirect: bool,
    memory: Dma,
}

impl Commands {
    pub(super) fn new(hal: &impl Hal, terms: &Terms, depth: u16) -> Result<Self, Error> {
        let ids = usize::from(depth).next_power_of_two();
        let is_indirect = terms.shape().is_indirect();
        let longest = (terms.limits.max_segments as usize + 2).max(4).next_power_of_two();
        let table_len = if is_indirect { longest } else { 1 };
        let records = if terms.limits.zones.is_some() { PAGE_RECORDS } else { 1 };

        let page_at = ids * size_of::<Lines>();
        let scratch_at = page_at + records * size_of::<Record>();
        let tables_at = scratch_at + ids * size_of::<Scratch>();
        let len = (ids * table_len).checked_mul(size_of::<Descriptor>());
        let len = len.and_then(|len| len.checked_add(tables_at)).ok_or(ErrorKind::OutOfMemory)?;
        let memory = Dma::new(hal, len, APART_BYTES)?;
        // SAFETY: the arrays and the memory stay together in `self`, which one thread has.
        let view = unsafe { memory.view() };
        let commands = Self {
            lines: view.array(ids),
            page: view.skip(page_at).array(records),
            scratch: view.skip(scratch_at).array(ids),
            tables: view.skip(tables_at).array(ids * table_len),
            table_shift: table_len.ilog2(),
            is_indirect,
            memory,
        };
        Ok(commands)
    }

    /// Writes what never changes, for a ring of `R`'s format.
    pub(super) fn prepare<R: Ring>(&self, _: &R, depth: u16) {
        for id in 0..depth {
            let (plain, append) = (&self.lines.at(id).table, &self.lines.at(id).append_table);
            for (table, last) in
                [(plain, self.status_part::<R>(id)), (append, self.append_part(id))]
            {
                self.header_part(id).store(&table[0], R::table_control(0, 0, false));
                last.store(&table[2], R::table_control(desc_flags::WRITE, 2, true));
            }
        }
    }

    /// Frees the memory, once the device has let go of it.
    pub(super) fn free(self) {
        self.memory.free();
    }

    #[inline]
    fn header_part(&self, id: u16) -> Part {
        Part::readable(self.lines.address(id), size_of::<RequestHeader>() as u32)
    }

    #[inline]
    pub(super) fn set_header(&self, id: u16, kind: u32, offset_bytes: u64) {
        let header = &self.lines.at(id).header;
        header.request_type.set(kind);
        header.sector.set(offset_bytes >> SECTOR_SHIFT);
    }

    pub(super) fn kind(&self, id: u16) -> u32 {
        self.lines.at(id).header.request_type.get()
    }

    /// The usual last part of a chain. Adding the chain clears it.
    #[inline]
    pub(super) fn status_part<R: Ring>(&self, id: u16) -> Part {
        let offset = offset_of!(Lines, table) + 2 * size_of::<Descriptor>() + R::IGNORED_BYTE;
        Part::writable(self.lines.address(id) + offset as u64, 1)
    }

    #[inline]
    pub(super) fn status<R: Ring>(&self, id: u16) -> u8 {
        let control_offset = offset_of!(Descriptor, control);
        self.lines.at(id).table[2].control.get().to_le_bytes()[R::IGNORED_BYTE - control_offset]
    }

    #[inline]
    fn clear_status<R: Ring>(&self, id: u16) {
        self.lines.at(id).table[2].control.set(R::table_control(desc_flags::WRITE, 2, true));
    }

    /// The last part of an append, cleared.
    #[inline]
    pub(super) fn append_part(&self, id: u16) -> Part {
        self.lines.at(id).append_status.set(NO_STATUS.into());
        let offset = offset_of!(Lines, append_sector) as u64;
        Part::writable(self.lines.address(id) + offset, APPEND_TRAILER_BYTES)
    }

    /// The sector and the status with which the device answered an append.
    #[inline]
    pub(super) fn append_answer(&self, id: u16) -> (u64, u8) {
        let lines = self.lines.at(id);
        (lines.append_sector.get(), lines.append_status.get() as u8)
    }

    pub(super) fn range_part(&self, id: u16, offset: u64, len: u64, flags: u32) -> Part {
        let range = &self.scratch.at(id).range;
        range.sector.set(offset >> SECTOR_SHIFT);
        range.num_sectors.set((len >> SECTOR_SHIFT) as u32);
        range.flags.set(flags);
        let offset = offset_of!(Scratch, range) as u64;
        Part::readable(self.scratch.address(id) + offset, size_of::<DiscardWriteZeroes>() as u32)
    }

    pub(super) fn scratch(&self, id: u16) -> &Scratch {
        self.scratch.at(id)
    }

    /// The first `len` bytes of [`Scratch::report`], with a count of no zones.
    pub(super) fn report_part(&self, id: u16, len: u32) -> Part {
        self.scratch(id).report[0][0].set(0);
        Part::writable(self.scratch.address(id), len)
    }

    /// All of [`page`](Self::page) on a zoned device, with a count of no zones.
    pub(super) fn page_part(&self) -> Part {
        self.page.at(0usize)[0].set(0);
        Part::writable(self.page.address(0usize), PAGE_BYTES)
    }

    /// Adds a read, a write or an append of one segment. Returns whether there was room.
    #[inline(always)]
    pub(super) fn add_plain<R: Ring, const IS_INDIRECT: bool>(
        &self,
        ring: &mut R,
        (id, kind, offset): (u16, u32, u64),
        data: Part,
    ) -> bool {
        self.set_header(id, kind, offset);
        let (table, table_offset, last) = if kind == request_type::ZONE_APPEND {
            (&self.lines.at(id).append_table, offset_of!(Lines, append_table), self.append_part(id))
        } else {
            self.clear_status::<R>(id);
            (&self.lines.at(id).table, offset_of!(Lines, table), self.status_part::<R>(id))
        };
        if !IS_INDIRECT {
            return ring.add_chain(id, PLAIN_CHAIN, [self.header_part(id), data, last].into_iter());
        }
        data.store(&table[1], R::table_control(data.flags, 1, false));
        ring.add_plain_table(id, self.lines.address(id) + table_offset as u64);
        true
    }

    /// Adds a request of the driver's own, which the device answers in `answer`.
    pub(super) fn add_question<R: Ring>(
        &self,
        ring: &mut R,
        request: (u16, u32, u64),
        answer: Part,
    ) -> bool {
        let (id, kind, offset) = request;
        self.set_header(id, kind, offset);
        self.add(ring, id, Some(answer), iter::empty(), self.status_part::<R>(id))
    }

    /// Adds the header, `first`, the parts of `data` and `last`. Returns whether there was room.
    pub(super) fn add<R: Ring>(
        &self,
        ring: &mut R,
        id: u16,
        first: Option<Part>,
        data: impl Iterator<Item = Part> + Clone,
        last: Part,
    ) -> bool {
        self.clear_status::<R>(id);
        let data = first.into_iter().chain(data);
        let count = data.clone().count() as u16 + 2;
        let parts = iter::once(self.header_part(id)).chain(data).chain([last]);
        if !self.is_indirect {
            return ring.add_chain(id, count, parts);
        }
        let table = usize::from(id) << self.table_shift;
        for (part, index) in parts.zip(0..count) {
            let control = R::table_control(part.flags, index, index + 1 == count);
            part.store(self.tables.at(table + usize::from(index)), control);
        }
        ring.add_table(id, self.tables.address(table), count);
        true
    }
}

pub(super) fn read_record(record: &Record) -> [u8; 64] {
    zerocopy::transmute!(record.each_ref().map(|word| word.get().to_le_bytes()))
}

pub(super) const WRONG_ID: Error =
    Error::new(ErrorKind::Protocol, &"the device finished a request that is not in flight");
