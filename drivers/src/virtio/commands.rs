//! The memory of a queue's commands, and the chains that are made of it (5.2.6).
//!
//! A plain read or write touches one cache line: its header, its indirect table, and its status,
//! which lies in a byte of the table that the device ignores. Where the device is another CPU,
//! each further line would cost both sides a miss.

use core::iter;

use blkring_core::{Error, ErrorKind};

use super::memory::{APART_BYTES, Array, Dma, Plain, Shared};
use super::negotiate::Terms;
use super::ring::{PLAIN_CHAIN, Part, Ring};
use super::spec::block::{Header, Range, SECTOR_SHIFT};
use super::spec::ring::{Descriptor, flag};
use crate::hal::Hal;

/// What the status is until the device writes it.
pub(super) const NO_STATUS: u8 = 0xff;

/// The length of the sector and status that end an append.
pub(super) const APPEND_TRAILER_BYTES: u32 = 9;

/// The header of a zone report, or one of its descriptors.
pub(super) type Record = [Shared<u64>; 8];

/// The records of the report with which a queue looks through all zones.
pub(super) const PAGE_RECORDS: usize = 64;
pub(super) const PAGE_BYTES: u32 = (PAGE_RECORDS * size_of::<Record>()) as u32;

#[repr(C)]
struct Line {
    header: Header,
    table: [Descriptor; PLAIN_CHAIN as usize],
}

/// What the other commands need.
#[repr(C)]
pub(super) struct Scratch {
    /// A report of one zone, the header of a longer one, or the serial number.
    pub report: [Record; 2],
    range: Range,
    /// The sector at which an append landed, then its status.
    append: [Shared<u64>; 2],
}

// SAFETY: every field is made of `Shared` integers.
unsafe impl Plain for Line {}
// SAFETY: as for `Line`.
unsafe impl Plain for Scratch {}

const _: () = assert!(size_of::<Line>() == 64);

pub(super) struct Commands {
    lines: Array<Line>,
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

        let page_at = ids * size_of::<Line>();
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
            self.header_part(id).store(&self.lines.at(id).table[0], R::table_control(0, 0, false));
        }
    }

    /// Frees the memory, once the device has let go of it.
    pub(super) fn free(self) {
        self.memory.free();
    }

    #[inline]
    fn header_part(&self, id: u16) -> Part {
        Part::readable(self.lines.address(id), size_of::<Header>() as u32)
    }

    #[inline]
    pub(super) fn set_header(&self, id: u16, kind: u32, offset_bytes: u64) {
        let header = &self.lines.at(id).header;
        header.kind.set(kind);
        header.sector.set(offset_bytes >> SECTOR_SHIFT);
    }

    pub(super) fn kind(&self, id: u16) -> u32 {
        self.lines.at(id).header.kind.get()
    }

    /// The usual last part of a chain. Adding the chain clears it.
    #[inline]
    pub(super) fn status_part<R: Ring>(&self, id: u16) -> Part {
        let offset = size_of::<Line>() - size_of::<Descriptor>() + R::IGNORED_BYTE;
        Part::writable(self.lines.address(id) + offset as u64, 1)
    }

    #[inline]
    pub(super) fn status<R: Ring>(&self, id: u16) -> u8 {
        let control_offset = core::mem::offset_of!(Descriptor, control);
        self.lines.at(id).table[2].control.get().to_le_bytes()[R::IGNORED_BYTE - control_offset]
    }

    /// The last part of an append, cleared.
    #[inline]
    pub(super) fn append_part(&self, id: u16) -> Part {
        self.scratch.at(id).append[1].set(NO_STATUS.into());
        let offset = core::mem::offset_of!(Scratch, append) as u64;
        Part::writable(self.scratch.address(id) + offset, APPEND_TRAILER_BYTES)
    }

    /// The sector and the status with which the device answered an append.
    #[inline]
    pub(super) fn append_answer(&self, id: u16) -> (u64, u8) {
        let [sector, status] = &self.scratch.at(id).append;
        (sector.get(), status.get() as u8)
    }

    pub(super) fn range_part(&self, id: u16, offset: u64, len: u64, flags: u32) -> Part {
        let range = &self.scratch.at(id).range;
        range.sector.set(offset >> SECTOR_SHIFT);
        range.num_sectors.set((len >> SECTOR_SHIFT) as u32);
        range.flags.set(flags);
        let offset = core::mem::offset_of!(Scratch, range) as u64;
        Part::readable(self.scratch.address(id) + offset, size_of::<Range>() as u32)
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

    /// Adds the header, one part of data and `last`. Returns whether there was room.
    #[inline(always)]
    pub(super) fn add_plain<R: Ring>(&self, ring: &mut R, id: u16, data: Part, last: Part) -> bool {
        let [_, data_entry, last_entry] = &self.lines.at(id).table;
        if !self.is_indirect {
            last_entry.control.set(R::table_control(flag::WRITE, 2, true));
            return ring.add_chain(id, PLAIN_CHAIN, [self.header_part(id), data, last].into_iter());
        }
        data.store(data_entry, R::table_control(data.flags, 1, false));
        last.store(last_entry, R::table_control(flag::WRITE, 2, true));
        ring.add_table(id, self.lines.address(id) + size_of::<Header>() as u64, PLAIN_CHAIN);
        true
    }

    /// Adds the header, the parts of `data` and `last`. Returns whether there was room.
    pub(super) fn add<R: Ring>(
        &self,
        ring: &mut R,
        id: u16,
        data: impl Iterator<Item = Part> + Clone,
        last: Part,
    ) -> bool {
        self.lines.at(id).table[2].control.set(R::table_control(flag::WRITE, 2, true));
        let count = data.clone().count() as u16 + 2;
        let parts = iter::once(self.header_part(id)).chain(data).chain([last]);
        if !self.is_indirect {
            return ring.add_chain(id, count, parts);
        }
        let first = usize::from(id) << self.table_shift;
        for (part, index) in parts.zip(0..count) {
            let control = R::table_control(part.flags, index, index + 1 == count);
            part.store(self.tables.at(first + usize::from(index)), control);
        }
        ring.add_table(id, self.tables.address(first), count);
        true
    }
}

pub(super) fn read_record(record: &Record) -> [u8; 64] {
    zerocopy::transmute!(record.each_ref().map(|word| word.get().to_le_bytes()))
}

pub(super) const WRONG_ID: Error =
    Error::new(ErrorKind::Protocol, &"the device finished a request that is not in flight");
