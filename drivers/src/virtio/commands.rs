//! The per-command DMA memory of a queue, and the descriptor chains that point into it (section
//! 5.2.6).
//!
//! A read or write of one segment touches a single cache line here. That line holds the request
//! header and the indirect table, and the status is stored in a byte of the table that the device
//! ignores. When the device is a process on another CPU, every further line would cost both sides a
//! cache miss.
#![allow(unsafe_code, reason = "declares that the per-command structures may live in DMA memory")]

use core::mem::offset_of;

use blkring_core::driver::Job;
use blkring_core::{Error, ErrorKind};

use super::memory::{CACHE_LINE_PAIR_BYTES, DeviceShared, DmaMemory, SharedArray};
use super::negotiate::NegotiatedOptions;
use super::ring::{BufferElement, MIN_DATA_CHAIN_LEN, Ring};
use super::spec::VolatileLe;
use super::spec::block::{DiscardWriteZeroes, RequestHeader, SECTOR_SHIFT, request_type};
use super::spec::ring::{Descriptor, desc_flags};
use super::zones::HAS_ZONES;
use crate::hal::Hal;

/// The value that the driver puts in the status byte, to detect a device that never writes it.
pub(super) const NO_STATUS: u8 = 0xff;

/// The length of the `append_sector` and `status` fields that end a zone append request.
pub(super) const APPEND_TRAILER_BYTES: u32 = 9;

/// Sixty-four bytes of a zone report: either its header or one zone descriptor.
pub(super) type ReportRecord = [VolatileLe<u64>; 8];

/// The number of records, including the header, in the buffer that a queue uses to scan all zones.
pub(super) const SCAN_RECORDS: usize = 64;
pub(super) const SCAN_BUFFER_BYTES: u32 = (SCAN_RECORDS * size_of::<ReportRecord>()) as u32;

/// The two cache lines that belong to one command ID. Only a zone append touches the second.
#[repr(C)]
struct CommandSlot {
    header: RequestHeader,
    table: [Descriptor; MIN_DATA_CHAIN_LEN as usize],
    /// The device writes this field and the status at the end of a zone append. That is more than
    /// the one spare byte in `table`, so appends have their own indirect table.
    append_sector: VolatileLe<u64>,
    /// The status of a zone append, in the low byte.
    append_status: VolatileLe<u64>,
    append_table: [Descriptor; MIN_DATA_CHAIN_LEN as usize],
}

/// Per-command memory for requests other than reads, writes and appends.
#[repr(C)]
pub(super) struct Scratch {
    /// Receives a report of one zone, the header of a longer report, or the serial number.
    pub report: [ReportRecord; 2],
    range: DiscardWriteZeroes,
    /// While the request's failure is being diagnosed, the status that it failed with.
    pub failed_status: VolatileLe<u32>,
    /// How many counts of the active zones had been started when the request failed.
    pub counts_started: VolatileLe<u32>,
    /// The status of a report for a diagnosis, in the low byte. It is kept apart from the request's
    /// own status, so that the fast path cannot mistake the report's success for the request's.
    diagnosis_status: VolatileLe<u64>,
}

// SAFETY: every field consists of `VolatileLe` integers.
unsafe impl DeviceShared for CommandSlot {}
// SAFETY: every field consists of `VolatileLe` integers.
unsafe impl DeviceShared for Scratch {}

const _: () = assert!(
    offset_of!(CommandSlot, append_sector) == 64
        && size_of::<CommandSlot>() == CACHE_LINE_PAIR_BYTES
);

/// The headers, status bytes and indirect tables of one queue, indexed by command ID.
pub(super) struct CommandMemory {
    slots: SharedArray<CommandSlot>,
    scratch: SharedArray<Scratch>,
    /// An indirect table of `1 << table_shift` descriptors for each command ID, for the slow path.
    tables: SharedArray<Descriptor>,
    table_shift: u32,
    /// Receives the zone reports that the driver requests for itself. It has [`SCAN_RECORDS`]
    /// records on a zoned device, and otherwise one.
    pub scan_buffer: SharedArray<ReportRecord>,
    /// A second such buffer, for counting the active zones while an action on all zones runs.
    pub count_buffer: SharedArray<ReportRecord>,
    pub is_indirect: bool,
    memory: DmaMemory,
}

impl CommandMemory {
    pub(super) fn new(
        hal: &impl Hal,
        negotiated: &NegotiatedOptions,
        depth: u16,
    ) -> Result<Self, Error> {
        let ids = usize::from(depth).next_power_of_two();
        let is_indirect = negotiated.layout().is_indirect();
        let longest = (negotiated.limits.max_segments as usize + 2).max(4).next_power_of_two();
        let table_len = if is_indirect { longest } else { 1 };
        let records = if HAS_ZONES && negotiated.limits.zones.is_some() { SCAN_RECORDS } else { 1 };

        let scan_buffer_offset = ids * size_of::<CommandSlot>();
        let count_buffer_offset = scan_buffer_offset + records * size_of::<ReportRecord>();
        let scratch_offset = count_buffer_offset + records * size_of::<ReportRecord>();
        let tables_offset = scratch_offset + ids * size_of::<Scratch>();
        let len = (ids * table_len).checked_mul(size_of::<Descriptor>());
        let len =
            len.and_then(|len| len.checked_add(tables_offset)).ok_or(ErrorKind::OutOfMemory)?;
        let memory = DmaMemory::new(hal, len, CACHE_LINE_PAIR_BYTES)?;
        // SAFETY: the arrays are stored in `Self` next to the memory, which is freed only by
        // consuming `Self`. `Self` is not `Sync`, so one thread uses them at a time.
        let view = unsafe { memory.view() };
        let commands = Self {
            slots: view.array(0, ids),
            scan_buffer: view.array(scan_buffer_offset, records),
            count_buffer: view.array(count_buffer_offset, records),
            scratch: view.array(scratch_offset, ids),
            tables: view.array(tables_offset, ids * table_len),
            table_shift: table_len.ilog2(),
            is_indirect,
            memory,
        };
        Ok(commands)
    }

    /// Fills in the header and status descriptors of each slot's indirect tables, in the format of
    /// `ring`. They are the same for every request.
    pub(super) fn prepare(&self, ring: &dyn Ring, depth: u16) {
        for id in 0..depth {
            let (transfer, append) = (&self.slots.at(id).table, &self.slots.at(id).append_table);
            for (table, last) in
                [(transfer, self.status_element(ring, id)), (append, self.append_element(id))]
            {
                self.header_element(id).store(&table[0], ring.table_control(0, 0, false));
                last.store(&table[2], ring.table_control(desc_flags::WRITE, 2, true));
            }
        }
    }

    /// Frees the memory. The device must no longer be able to access it.
    pub(super) fn free(self) {
        self.memory.free();
    }

    #[inline]
    fn header_element(&self, id: u16) -> BufferElement {
        BufferElement::readable(self.slots.address(id), size_of::<RequestHeader>() as u32)
    }

    #[inline]
    pub(super) fn set_header(&self, id: u16, request_type: u32, offset_bytes: u64) {
        let header = &self.slots.at(id).header;
        header.request_type.set(request_type);
        header.sector.set(offset_bytes >> SECTOR_SHIFT);
    }

    pub(super) fn request_type(&self, id: u16) -> u32 {
        self.slots.at(id).header.request_type.get()
    }

    /// The element for the status byte, which ends every chain other than a zone append. Adding the
    /// chain resets the byte to [`NO_STATUS`].
    #[inline]
    pub(super) fn status_element(&self, ring: &(impl Ring + ?Sized), id: u16) -> BufferElement {
        let offset =
            offset_of!(CommandSlot, table) + 2 * size_of::<Descriptor>() + ring.ignored_byte();
        BufferElement::writable(self.slots.address(id) + offset as u64, 1)
    }

    #[inline]
    pub(super) fn status(&self, ring: &(impl Ring + ?Sized), id: u16) -> u8 {
        let control_offset = offset_of!(Descriptor, control);
        self.slots.at(id).table[2].control.get().to_le_bytes()[ring.ignored_byte() - control_offset]
    }

    #[inline]
    fn clear_status(&self, ring: &(impl Ring + ?Sized), id: u16) {
        self.slots.at(id).table[2].control.set(ring.table_control(desc_flags::WRITE, 2, true));
    }

    /// The last element of a zone append. This also resets its status to [`NO_STATUS`].
    #[inline]
    pub(super) fn append_element(&self, id: u16) -> BufferElement {
        self.slots.at(id).append_status.set(NO_STATUS.into());
        let offset = offset_of!(CommandSlot, append_sector) as u64;
        BufferElement::writable(self.slots.address(id) + offset, APPEND_TRAILER_BYTES)
    }

    /// The sector and the status that the device wrote for a zone append.
    #[inline]
    pub(super) fn append_result(&self, id: u16) -> (u64, u8) {
        let slot = self.slots.at(id);
        (slot.append_sector.get(), slot.append_status.get() as u8)
    }

    /// Fills in the segment of a discard or write zeroes request, from an offset and length in
    /// bytes.
    pub(super) fn range_element(
        &self,
        id: u16,
        offset: u64,
        len: u64,
        flags: u32,
    ) -> BufferElement {
        let range = &self.scratch.at(id).range;
        range.sector.set(offset >> SECTOR_SHIFT);
        range.num_sectors.set((len >> SECTOR_SHIFT) as u32);
        range.flags.set(flags);
        let offset = offset_of!(Scratch, range) as u64;
        BufferElement::readable(
            self.scratch.address(id) + offset,
            size_of::<DiscardWriteZeroes>() as u32,
        )
    }

    pub(super) fn scratch(&self, id: u16) -> &Scratch {
        self.scratch.at(id)
    }

    /// The element for the first `len` bytes of [`Scratch::report`]. This also clears `nr_zones`.
    pub(super) fn report_element(&self, id: u16, len: u32) -> BufferElement {
        self.scratch(id).report[0][0].set(0);
        BufferElement::writable(self.scratch.address(id), len)
    }

    /// The element for the whole [`scan_buffer`](Self::scan_buffer) of a zoned device. This also
    /// clears `nr_zones`.
    pub(super) fn scan_element(&self) -> BufferElement {
        whole_buffer_element(&self.scan_buffer)
    }

    /// Like [`scan_element`](Self::scan_element), for the [`count_buffer`](Self::count_buffer).
    pub(super) fn count_element(&self) -> BufferElement {
        whole_buffer_element(&self.count_buffer)
    }

    /// Adds a report of the zones from `offset` on, to diagnose the failure of command `id`. Returns
    /// false if the ring is full.
    pub(super) fn add_diagnosis(
        &self,
        ring: &mut dyn Ring,
        id: u16,
        offset: u64,
        response: BufferElement,
    ) -> bool {
        self.set_header(id, request_type::ZONE_REPORT, offset);
        self.scratch(id).diagnosis_status.set(NO_STATUS.into());
        let address = self.scratch.address(id) + offset_of!(Scratch, diagnosis_status) as u64;
        self.add(ring, id, Some(response), None, BufferElement::writable(address, 1))
    }

    /// The status of the report that [`add_diagnosis`](Self::add_diagnosis) added.
    pub(super) fn diagnosis_status(&self, id: u16) -> u8 {
        self.scratch(id).diagnosis_status.get() as u8
    }

    /// Adds a read, write or zone append of one data segment. Returns false if the ring is full.
    #[inline(always)]
    pub(super) fn add_single_segment<R: Ring, const IS_INDIRECT: bool>(
        &self,
        ring: &mut R,
        (id, request_type, offset): (u16, u32, u64),
        data: BufferElement,
    ) -> bool {
        self.set_header(id, request_type, offset);
        let (table, table_offset, last) = if request_type == request_type::ZONE_APPEND {
            (
                &self.slots.at(id).append_table,
                offset_of!(CommandSlot, append_table),
                self.append_element(id),
            )
        } else {
            self.clear_status(ring, id);
            (
                &self.slots.at(id).table,
                offset_of!(CommandSlot, table),
                self.status_element(ring, id),
            )
        };
        if !IS_INDIRECT {
            if !ring.reserve_chain(id, MIN_DATA_CHAIN_LEN) {
                return false;
            }
            ring.add_to_chain(id, 0, self.header_element(id), false);
            ring.add_to_chain(id, 1, data, false);
            ring.add_to_chain(id, 2, last, true);
            return true;
        }
        data.store(&table[1], ring.table_control(data.flags, 1, false));
        ring.add_fixed_table(id, self.slots.address(id) + table_offset as u64);
        true
    }

    /// Adds a request that the driver issues for itself, whose data the device writes to
    /// `response`. Returns false if the ring is full.
    pub(super) fn add_internal(
        &self,
        ring: &mut dyn Ring,
        request: (u16, u32, u64),
        response: BufferElement,
    ) -> bool {
        let (id, request_type, offset) = request;
        self.set_header(id, request_type, offset);
        let last = self.status_element(ring, id);
        self.add(ring, id, Some(response), None, last)
    }

    /// Adds a chain that consists of the header, `first`, the memory of `job`, and `last`. Returns
    /// false if the ring is full.
    pub(super) fn add(
        &self,
        ring: &mut dyn Ring,
        id: u16,
        first: Option<BufferElement>,
        job: Option<&Job<'_>>,
        last: BufferElement,
    ) -> bool {
        self.clear_status(ring, id);
        let segment_count = job.map_or(0, |job| job.segments().count());
        let count = 2 + u16::from(first.is_some()) + segment_count as u16;
        if !self.is_indirect && !ring.reserve_chain(id, count) {
            return false;
        }
        let (table, mut index) = (usize::from(id) << self.table_shift, 0);
        let mut push = |element: BufferElement| {
            let is_last = index + 1 == count;
            if self.is_indirect {
                let control = ring.table_control(element.flags, index, is_last);
                element.store(self.tables.at(table + usize::from(index)), control);
            } else {
                ring.add_to_chain(id, index, element, is_last);
            }
            index += 1;
        };
        push(self.header_element(id));
        if let Some(first) = first {
            push(first);
        }
        if let Some(job) = job {
            let flags = if job.command().op.modifies() { 0 } else { desc_flags::WRITE };
            for segment in job.segments() {
                let (address, len) = (segment.dma_address(), segment.len() as u32);
                push(BufferElement { address, len, flags });
            }
        }
        push(last);
        if self.is_indirect {
            ring.add_table(id, self.tables.address(table), count);
        }
        true
    }
}

fn whole_buffer_element(buffer: &SharedArray<ReportRecord>) -> BufferElement {
    buffer.at(0usize)[0].set(0);
    BufferElement::writable(buffer.address(0usize), SCAN_BUFFER_BYTES)
}

pub(super) fn read_record(record: &ReportRecord) -> [u8; 64] {
    zerocopy::transmute!(record.each_ref().map(|word| word.get().to_le_bytes()))
}

pub(super) const ID_NOT_IN_FLIGHT: Error =
    Error::new(ErrorKind::Protocol, &"the device completed a request that is not in flight");
