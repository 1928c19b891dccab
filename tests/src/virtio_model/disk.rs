//! The block device: its configuration and its requests.

use blkring_core::zone::{ZoneAction, ZoneSlot, ZoneTable};
use blkring_core::{Command, ErrorKind, Limits, Op, ZoneLimits};

use super::feature::*;
use super::memory::Memory;
use super::ring::Chain;
use crate::fuzz::{Liar, Topic};

const SECTOR: u64 = 512;
const IOERR: u8 = 1;
const UNSUPP: u8 = 2;
const ZONE_APPEND: u32 = 15;

/// What the model says of itself. Sizes are bytes.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Geometry {
    pub features: u64,
    pub capacity: u64,
    pub block: u32,
    pub size_max: u32,
    pub seg_max: u32,
    /// For discard and for write zeroes.
    pub max_range: u32,
    pub queues: u16,
    pub max_queue_size: u16,
    pub zoning: Option<Zoning>,
    /// Whether reads and writes succeed without moving anything.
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
            max_range: 256 << 10,
            queues: 2,
            max_queue_size: 1024,
            zoning: None,
            is_null: false,
        }
    }
}

/// Host-managed zones, after some conventional ones.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Zoning {
    pub size: u64,
    pub capacity: u64,
    pub conventional: u64,
    pub max_open: u32,
    pub max_active: u32,
    pub max_append: u32,
}

/// The contents and settings of the model's disk.
pub struct Disk {
    /// What it says of itself.
    pub geometry: Geometry,
    /// Its contents.
    pub bytes: Vec<u8>,
    /// Its zones. Only their encoding is the model's own; the rules are the core's.
    pub zones: Option<ZoneTable<Vec<ZoneSlot>>>,
    /// The `writeback` field.
    pub writeback: u8,
    /// Bytes that replace those of the configuration, each with its offset.
    pub config_patches: Vec<(usize, Vec<u8>)>,
    /// The type and, for a range, the flags of each request so far, unless the disk is null.
    pub log: Vec<(u32, u32)>,
    /// Added to the sector that an append reports, and to the count of a zone report.
    pub exaggeration: u64,
    /// Changes the configuration, the rings, and the data of any answer but to a read.
    pub liar: Liar,
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    bytes[at..at + N].iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

impl Disk {
    pub(super) fn new(mut geometry: Geometry) -> Self {
        let zones = geometry.zoning.map(|zoning| {
            geometry.features |= ZONED;
            let count = geometry.capacity.div_ceil(zoning.size);
            let mut zones = ZoneLimits::new(zoning.size, count, geometry.block);
            (zones.max_open, zones.max_active) = (zoning.max_open, zoning.max_active);
            (zones.max_append, zones.max_capacity) = (zoning.max_append, zoning.capacity);
            zones.sequential_from = zoning.conventional * zoning.size;
            let mut limits = Limits::new(geometry.capacity, geometry.block);
            limits.zones = Some(zones);
            ZoneTable::new(&limits, vec![ZoneSlot::new(); count as usize]).unwrap()
        });
        let bytes = vec![0; if geometry.is_null { 0 } else { geometry.capacity as usize }];
        let (config_patches, log, liar) = Default::default();
        Self { geometry, bytes, zones, writeback: 1, config_patches, log, exaggeration: 0, liar }
    }

    pub(super) fn config(&self) -> [u8; 96] {
        let geometry = &self.geometry;
        let mut config = [0; 96];
        let mut put = |at: usize, bytes: &[u8]| config[at..at + bytes.len()].copy_from_slice(bytes);
        put(0, &(geometry.capacity / SECTOR).to_le_bytes());
        // Physical blocks of 8 logical ones, and an optimal size of 64.
        put(24, &[3, 0, 8, 0, 64, 0, 0, 0, self.writeback]);
        put(34, &geometry.queues.to_le_bytes());
        let range = geometry.max_range / 512;
        let mut words = vec![(8, geometry.size_max), (12, geometry.seg_max), (20, geometry.block)];
        words.extend([(36, range), (40, 1), (44, 16), (48, range), (52, 1), (56, 1)]);
        if let Some(zoning) = geometry.zoning {
            words.extend([(72, (zoning.size / SECTOR) as u32), (76, zoning.max_open)]);
            words.extend([(80, zoning.max_active), (84, zoning.max_append / 512)]);
            words.extend([(88, geometry.block), (92, 1)]);
        }
        words.into_iter().for_each(|(at, word)| put(at, &word.to_le_bytes()));
        self.config_patches.iter().for_each(|(at, bytes)| put(*at, bytes));
        self.liar.edit(Topic::Setup, &mut config);
        config
    }

    /// Carries out a request, all but its status. Returns that, and how many bytes the chain takes.
    pub(super) fn execute(&mut self, memory: &Memory, chain: &Chain) -> (u8, u32) {
        let Geometry { seg_max, size_max, .. } = self.geometry;
        let parts = || chain.readable.iter().chain(&chain.writable);
        assert!(parts().count() <= seg_max.max(2) as usize + 2, "a request exceeds seg_max");
        assert!(parts().all(|(_, len)| *len <= size_max), "a segment exceeds size_max");
        let room: u32 = chain.writable.iter().map(|(_, len)| len).sum();
        let header = memory.gather(&chain.readable[..1]);
        let (kind, offset) = (number::<4>(&header, 0) as u32, number::<8>(&header, 8) * SECTOR);
        if self.geometry.is_null && kind <= 1 {
            return (0, room);
        }
        let data = memory.gather(&chain.readable[1..]);
        self.log
            .push((kind, if matches!(kind, 11 | 13) { number::<4>(&data, 12) as u32 } else { 0 }));
        let mut answer = self.answer(kind, offset, &data, u64::from(room - 1));
        if let (1.., Ok(data)) = (kind, &mut answer) {
            self.liar.edit(Topic::Report, data);
        }
        memory.scatter(&chain.writable, 0, answer.as_deref().unwrap_or_default());
        (answer.err().unwrap_or(0), room)
    }

    fn answer(&mut self, kind: u32, offset: u64, data: &[u8], room: u64) -> Result<Vec<u8>, u8> {
        let len = data.len() as u64;
        let zone = |action| (Op::Zone(action), offset);
        let (op, offset) = match kind {
            0 => return self.read(offset, room),
            1 => return self.write(Op::Write, offset, data).map(|_| Vec::new()),
            4 => return Ok(Vec::new()),
            8 => return Ok(b"model-0123456789abcd"[..room.min(20) as usize].to_vec()),
            11 | 13 if len == 16 => return self.clear(data).map(|()| Vec::new()),
            ZONE_APPEND if room == 8 => {
                let sector = self.write(Op::Append, offset, data)? / SECTOR;
                return Ok(sector.wrapping_add(self.exaggeration).to_le_bytes().to_vec());
            }
            16 => return self.report(offset, room),
            18 => zone(ZoneAction::Open),
            20 => zone(ZoneAction::Close),
            22 => zone(ZoneAction::Finish),
            24 => zone(ZoneAction::Reset),
            26 if offset == 0 => (Op::AllZones(ZoneAction::Reset), 0),
            _ => return Err(UNSUPP),
        };
        self.zones.as_ref().ok_or(UNSUPP)?;
        self.admit(op, offset, 0)?;
        self.forget_unwritten();
        Ok(Vec::new())
    }

    /// Checks a command and moves the zones on. Returns where its data goes.
    fn admit(&mut self, op: Op, offset: u64, len: u64) -> Result<u64, u8> {
        let Geometry { capacity, block, features, .. } = self.geometry;
        assert!((offset | len).is_multiple_of(block.into()), "a request is not whole blocks");
        assert!(!op.modifies() || features & RO == 0, "a read-only disk is changed");
        if offset + len > capacity {
            return Err(IOERR);
        }
        let Some(zones) = &mut self.zones else { return Ok(offset) };
        match zones.apply(Command::new(op, offset, len)).map_err(|it| it.kind()) {
            Ok(landed) => Ok(if op == Op::Append { landed } else { offset }),
            Err(ErrorKind::OffWritePointer | ErrorKind::Misaligned) => Err(4),
            Err(ErrorKind::TooManyOpenZones) => Err(5),
            Err(ErrorKind::TooManyActiveZones) => Err(6),
            Err(_) => Err(3),
        }
    }

    fn read(&mut self, offset: u64, len: u64) -> Result<Vec<u8>, u8> {
        self.admit(Op::Read, offset, len)?;
        Ok(self.bytes[offset as usize..][..len as usize].to_vec())
    }

    fn write(&mut self, op: Op, offset: u64, data: &[u8]) -> Result<u64, u8> {
        let offset = self.admit(op, offset, data.len() as u64)?;
        if !self.geometry.is_null {
            self.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        }
        Ok(offset)
    }

    fn clear(&mut self, range: &[u8]) -> Result<(), u8> {
        let (offset, len) = (number::<8>(range, 0) * SECTOR, number::<4>(range, 8) * SECTOR);
        assert!(len <= self.geometry.max_range.into(), "a range exceeds the limit");
        self.write(Op::Write, offset, &vec![0; len as usize]).map(drop)
    }

    /// What lies beyond a write pointer reads as zeros.
    fn forget_unwritten(&mut self) {
        for zone in
            self.zones.iter().flat_map(|zones| zones.zones(0)).filter(|_| !self.geometry.is_null)
        {
            self.bytes[zone.write_pointer as usize..][..zone.remaining() as usize].fill(0);
        }
    }

    fn report(&self, offset: u64, room: u64) -> Result<Vec<u8>, u8> {
        let mut report = vec![0; 64];
        for zone in self.zones.as_ref().ok_or(UNSUPP)?.zones(offset).take(room as usize / 64 - 1) {
            // Where there is no write pointer, the field is undefined.
            let pointer =
                if zone.remaining() == 0 { u64::MAX } else { zone.write_pointer / SECTOR };
            let sectors = [zone.capacity / SECTOR, zone.start / SECTOR, pointer];
            report.extend(sectors.into_iter().flat_map(u64::to_le_bytes));
            report.extend([zone.kind as u8, zone.state as u8].into_iter().chain([0; 38]));
        }
        let count = (report.len() as u64 / 64 - 1).wrapping_add(self.exaggeration);
        report[..8].copy_from_slice(&count.to_le_bytes());
        Ok(report)
    }
}
