//! The virtio-blk part of the model: its configuration space and its requests.

use blkring_core::zone::{ZoneAction, ZoneSlot, ZoneTable};
use blkring_core::{Command, ErrorKind, Limits, Op, ZoneLimits};

use super::feature::*;
use super::memory::Memory;
use super::ring::Chain;
use crate::fuzz::{MessageKind, Mutator};

const SECTOR_BYTES: u64 = 512;
const IOERR: u8 = 1;
const UNSUPP: u8 = 2;
const ZONE_APPEND: u32 = 15;

/// The features and limits that the model reports. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Geometry {
    pub features: u64,
    pub capacity: u64,
    pub block: u32,
    pub size_max: u32,
    pub seg_max: u32,
    /// The longest discard or write zeroes request.
    pub max_range_bytes: u32,
    pub queues: u16,
    pub max_queue_size: u16,
    pub zone_geometry: Option<ZoneGeometry>,
    /// Whether reads and writes succeed without transferring any data.
    pub is_null: bool,
}

impl Default for Geometry {
    /// 8 MiB with every feature but `RO` and `ZONED`.
    fn default() -> Self {
        let block = SIZE_MAX | SEG_MAX | BLK_SIZE | FLUSH | TOPOLOGY | CONFIG_WCE | MQ;
        let ring = INDIRECT | EVENT_IDX | VERSION_1 | ACCESS_PLATFORM | PACKED;
        Self {
            features: block | DISCARD | WRITE_ZEROES | ring,
            capacity: 8 << 20,
            block: 512,
            size_max: 64 << 10,
            seg_max: 30,
            max_range_bytes: 256 << 10,
            queues: 2,
            max_queue_size: 1024,
            zone_geometry: None,
            is_null: false,
        }
    }
}

/// The layout of a host-managed zoned disk whose first `conventional` zones are conventional.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct ZoneGeometry {
    pub size: u64,
    pub capacity: u64,
    pub conventional: u64,
    pub max_open: u32,
    pub max_active: u32,
    pub max_append: u32,
}

/// The contents and settings of the model's disk.
pub struct Disk {
    /// The features and limits that it reports.
    pub geometry: Geometry,
    /// Its contents.
    pub bytes: Vec<u8>,
    /// Its zones. The zone state machine is blkring-core's, and only the wire encoding is the
    /// model's own.
    pub zones: Option<ZoneTable<Vec<ZoneSlot>>>,
    /// The `writeback` field.
    pub writeback: u8,
    /// Bytes that replace those of the configuration, each with its offset.
    pub config_patches: Vec<(usize, Vec<u8>)>,
    /// The type of each request so far, with the flags of a discard or write zeroes. A null disk
    /// does not log reads and writes.
    pub log: Vec<(u32, u32)>,
    /// Added to the sector that an append reports, and to the count of a zone report.
    pub report_skew: u64,
    /// Whether it hides the cause of a zone error as QEMU does, which answers a read or a write
    /// with `IOERR`, and an append or a zone action with `ZONE_INVALID_CMD`.
    pub hides_zone_errors: bool,
    /// Lets the fuzzer modify the configuration space, the rings, and the response data of any
    /// request other than a read.
    pub mutator: Mutator,
}

fn read_le<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + N].iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

impl Disk {
    pub(super) fn new(mut geometry: Geometry) -> Self {
        let zones = geometry.zone_geometry.map(|zone_geometry| {
            geometry.features |= ZONED;
            let count = geometry.capacity.div_ceil(zone_geometry.size);
            let mut zones = ZoneLimits::new(zone_geometry.size, count, geometry.block);
            (zones.max_open, zones.max_active) = (zone_geometry.max_open, zone_geometry.max_active);
            (zones.max_append, zones.max_capacity) =
                (zone_geometry.max_append, zone_geometry.capacity);
            zones.sequential_from = zone_geometry.conventional * zone_geometry.size;
            let mut limits = Limits::new(geometry.capacity, geometry.block);
            limits.zones = Some(zones);
            ZoneTable::new(&limits, vec![ZoneSlot::new(); count as usize]).unwrap()
        });
        let bytes = vec![0; if geometry.is_null { 0 } else { geometry.capacity as usize }];
        let (config_patches, log, report_skew, hides_zone_errors, mutator) = Default::default();
        Self {
            geometry,
            bytes,
            zones,
            writeback: 1,
            config_patches,
            log,
            report_skew,
            hides_zone_errors,
            mutator,
        }
    }

    pub(super) fn config(&self) -> [u8; 96] {
        let geometry = &self.geometry;
        let mut config = [0; 96];
        let mut put = |at: usize, bytes: &[u8]| config[at..at + bytes.len()].copy_from_slice(bytes);
        put(0, &(geometry.capacity / SECTOR_BYTES).to_le_bytes());
        // Physical blocks of 8 logical ones, and an optimal size of 64.
        put(24, &[3, 0, 8, 0, 64, 0, 0, 0, self.writeback]);
        put(34, &geometry.queues.to_le_bytes());
        let range = geometry.max_range_bytes / 512;
        let mut words = vec![(8, geometry.size_max), (12, geometry.seg_max), (20, geometry.block)];
        words.extend([(36, range), (40, 1), (44, 16), (48, range), (52, 1), (56, 1)]);
        if let Some(zone_geometry) = geometry.zone_geometry {
            words.extend([
                (72, (zone_geometry.size / SECTOR_BYTES) as u32),
                (76, zone_geometry.max_open),
            ]);
            words.extend([(80, zone_geometry.max_active), (84, zone_geometry.max_append / 512)]);
            words.extend([(88, geometry.block), (92, 1)]);
        }
        words.into_iter().for_each(|(at, word)| put(at, &word.to_le_bytes()));
        self.config_patches.iter().for_each(|(at, bytes)| put(*at, bytes));
        self.mutator.edit(MessageKind::Setup, &mut config);
        config
    }

    /// Executes a request, but does not write its status. Returns the status, and the number of
    /// device-writable bytes in the chain.
    pub(super) fn execute(&mut self, memory: &Memory, chain: &Chain) -> (u8, u32) {
        let Geometry { seg_max, size_max, .. } = self.geometry;
        let buffers = || chain.readable.iter().chain(&chain.writable);
        assert!(buffers().count() <= seg_max.max(2) as usize + 2, "a request exceeds seg_max");
        assert!(buffers().all(|(_, len)| *len <= size_max), "a segment exceeds size_max");
        if self.geometry.features & ACCESS_PLATFORM != 0 {
            let pages = |&(start, len): &(u64, u32)| (start % 4096 + u64::from(len)).div_ceil(4096);
            let pages: u64 = buffers().map(pages).sum();
            assert!(pages <= 1024, "behind an IOMMU, QEMU cannot map a request of {pages} pages");
        }
        let writable_bytes: u32 = chain.writable.iter().map(|(_, len)| len).sum();
        let header = memory.gather(&chain.readable[..1]);
        let (request_type, offset) =
            (read_le::<4>(&header, 0) as u32, read_le::<8>(&header, 8) * SECTOR_BYTES);
        if self.geometry.is_null && request_type <= 1 {
            return (0, writable_bytes);
        }
        let data = memory.gather(&chain.readable[1..]);
        self.log.push((
            request_type,
            if matches!(request_type, 11 | 13) { read_le::<4>(&data, 12) as u32 } else { 0 },
        ));
        let mut response =
            self.handle_request(request_type, offset, &data, u64::from(writable_bytes - 1));
        if let (1.., Ok(data)) = (request_type, &mut response) {
            self.mutator.edit(MessageKind::Report, data);
        }
        memory.scatter(&chain.writable, 0, response.as_deref().unwrap_or_default());
        (response.err().unwrap_or(0), writable_bytes)
    }

    fn handle_request(
        &mut self,
        request_type: u32,
        offset: u64,
        data: &[u8],
        writable_bytes: u64,
    ) -> Result<Vec<u8>, u8> {
        let len = data.len() as u64;
        let zone = |action| (Op::Zone(action), offset);
        let (op, offset) = match request_type {
            0 => return self.read(offset, writable_bytes),
            1 => return self.write(Op::Write, offset, data).map(|_| Vec::new()),
            4 => return Ok(Vec::new()),
            8 => return Ok(b"model-0123456789abcd"[..writable_bytes.min(20) as usize].to_vec()),
            11 | 13 if len == 16 => return self.zero_range(data).map(|()| Vec::new()),
            ZONE_APPEND if writable_bytes == 8 => {
                let sector = self.write(Op::Append, offset, data)? / SECTOR_BYTES;
                return Ok(sector.wrapping_add(self.report_skew).to_le_bytes().to_vec());
            }
            16 => return self.report(offset, writable_bytes),
            18 => zone(ZoneAction::Open),
            20 => zone(ZoneAction::Close),
            22 => zone(ZoneAction::Finish),
            24 => zone(ZoneAction::Reset),
            26 if offset == 0 => (Op::AllZones(ZoneAction::Reset), 0),
            _ => return Err(UNSUPP),
        };
        self.zones.as_ref().ok_or(UNSUPP)?;
        self.apply_command(op, offset, 0)?;
        self.zero_unwritten();
        Ok(Vec::new())
    }

    /// Validates a command and updates the zone states. Returns the byte offset of its data, or an
    /// error status.
    fn apply_command(&mut self, op: Op, offset: u64, len: u64) -> Result<u64, u8> {
        let Geometry { capacity, block, features, .. } = self.geometry;
        assert!((offset | len).is_multiple_of(block.into()), "a request is not whole blocks");
        assert!(!op.modifies() || features & RO == 0, "a read-only disk is changed");
        if offset + len > capacity {
            return Err(IOERR);
        }
        let Some(zones) = &mut self.zones else { return Ok(offset) };
        match zones.apply(Command::new(op, offset, len)).map_err(|it| it.kind()) {
            Ok(append_offset) => Ok(if op == Op::Append { append_offset } else { offset }),
            Err(_) if self.hides_zone_errors && matches!(op, Op::Read | Op::Write) => Err(IOERR),
            Err(_) if self.hides_zone_errors => Err(3),
            Err(ErrorKind::OffWritePointer | ErrorKind::Misaligned) => Err(4),
            Err(ErrorKind::TooManyOpenZones) => Err(5),
            Err(ErrorKind::TooManyActiveZones) => Err(6),
            Err(_) => Err(3),
        }
    }

    fn read(&mut self, offset: u64, len: u64) -> Result<Vec<u8>, u8> {
        self.apply_command(Op::Read, offset, len)?;
        Ok(self.bytes[offset as usize..][..len as usize].to_vec())
    }

    fn write(&mut self, op: Op, offset: u64, data: &[u8]) -> Result<u64, u8> {
        let offset = self.apply_command(op, offset, data.len() as u64)?;
        if !self.geometry.is_null {
            self.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        }
        Ok(offset)
    }

    fn zero_range(&mut self, range: &[u8]) -> Result<(), u8> {
        let (offset, len) =
            (read_le::<8>(range, 0) * SECTOR_BYTES, read_le::<4>(range, 8) * SECTOR_BYTES);
        assert!(len <= self.geometry.max_range_bytes.into(), "a range exceeds the limit");
        self.write(Op::Write, offset, &vec![0; len as usize]).map(drop)
    }

    /// Zeroes the data beyond each zone's write pointer.
    fn zero_unwritten(&mut self) {
        for zone in
            self.zones.iter().flat_map(|zones| zones.zones(0)).filter(|_| !self.geometry.is_null)
        {
            self.bytes[zone.write_pointer as usize..][..zone.remaining() as usize].fill(0);
        }
    }

    fn report(&self, offset: u64, writable_bytes: u64) -> Result<Vec<u8>, u8> {
        let mut report = vec![0; 64];
        for zone in
            self.zones.as_ref().ok_or(UNSUPP)?.zones(offset).take(writable_bytes as usize / 64 - 1)
        {
            // Where there is no write pointer, the field is undefined.
            let pointer =
                if zone.remaining() == 0 { u64::MAX } else { zone.write_pointer / SECTOR_BYTES };
            let sectors = [zone.capacity / SECTOR_BYTES, zone.start / SECTOR_BYTES, pointer];
            report.extend(sectors.into_iter().flat_map(u64::to_le_bytes));
            report.extend([zone.kind as u8, zone.state as u8].into_iter().chain([0; 38]));
        }
        let count = (report.len() as u64 / 64 - 1).wrapping_add(self.report_skew);
        report[..8].copy_from_slice(&count.to_le_bytes());
        Ok(report)
    }
}
