//! The wire structures of virtio-blk (section 5.2).

use core::mem::offset_of;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Features, VolatileLe};

/// Requests and the configuration space count in sectors of 512 bytes, whatever the block size.
pub const SECTOR_SHIFT: u32 = 9;

/// The size of a sector.
pub const SECTOR_BYTES: u32 = 1 << SECTOR_SHIFT;

/// `VIRTIO_BLK_ID_BYTES`: the length of the serial number that `GET_ID` returns. A shorter one is
/// padded with NUL bytes.
pub const SERIAL_BYTES: usize = 20;

/// `virtio_blk_config`, the device's configuration space (section 5.2.4). Each field other than
/// `capacity` is valid only if the device offers the corresponding feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Config {
    pub capacity: U64,
    pub size_max: U32,
    pub seg_max: U32,
    pub geometry: U32,
    pub blk_size: U32,
    pub physical_block_exp: u8,
    pub alignment_offset: u8,
    pub min_io_size: U16,
    pub opt_io_size: U32,
    pub writeback: u8,
    pub unused0: u8,
    pub num_queues: U16,
    pub max_discard_sectors: U32,
    pub max_discard_seg: U32,
    pub discard_sector_alignment: U32,
    pub max_write_zeroes_sectors: U32,
    pub max_write_zeroes_seg: U32,
    pub write_zeroes_may_unmap: u8,
    pub unused1: [u8; 3],
    pub secure_erase: [U32; 3],
    pub zone_sectors: U32,
    pub max_open_zones: U32,
    pub max_active_zones: U32,
    pub max_append_sectors: U32,
    pub write_granularity: U32,
    pub model: u8,
    pub unused2: [u8; 3],
}

/// The fields of [`Config`] that the driver reads, in ascending order. Each entry has the byte
/// offset, the access width in bytes, and the feature that the field depends on.
const FIELDS: &[(u8, u8, u32)] = &[
    field(offset_of!(Config, capacity), 4, Features::empty()),
    field(offset_of!(Config, capacity) + 4, 4, Features::empty()),
    field(offset_of!(Config, size_max), 4, Features::SIZE_MAX),
    field(offset_of!(Config, seg_max), 4, Features::SEG_MAX),
    field(offset_of!(Config, blk_size), 4, Features::BLK_SIZE),
    field(offset_of!(Config, physical_block_exp), 1, Features::TOPOLOGY),
    field(offset_of!(Config, alignment_offset), 1, Features::TOPOLOGY),
    field(offset_of!(Config, opt_io_size), 4, Features::TOPOLOGY),
    field(offset_of!(Config, writeback), 1, Features::CONFIG_WCE),
    field(offset_of!(Config, num_queues), 2, Features::MQ),
    field(offset_of!(Config, max_discard_sectors), 4, Features::DISCARD),
    field(offset_of!(Config, discard_sector_alignment), 4, Features::DISCARD),
    field(offset_of!(Config, max_write_zeroes_sectors), 4, Features::WRITE_ZEROES),
    field(offset_of!(Config, zone_sectors), 4, Features::ZONED),
    field(offset_of!(Config, max_open_zones), 4, Features::ZONED),
    field(offset_of!(Config, max_active_zones), 4, Features::ZONED),
    field(offset_of!(Config, max_append_sectors), 4, Features::ZONED),
    field(offset_of!(Config, write_granularity), 4, Features::ZONED),
    field(offset_of!(Config, model), 1, Features::ZONED),
];

/// An entry of [`FIELDS`], in a third of the space. Device features are in the low 24 bits.
const fn field(offset: usize, width: u8, feature: Features) -> (u8, u8, u32) {
    (offset as u8, width, feature.bits() as u32)
}

/// The byte range of each access that is needed to read the capacity and the fields that depend on
/// `features`, in ascending order.
pub(crate) fn config_fields(features: Features) -> impl Iterator<Item = core::ops::Range<usize>> {
    let present =
        FIELDS.iter().filter(move |(.., feature)| features.bits() as u32 & feature == *feature);
    present.map(|&(offset, width, _)| offset.into()..(offset + width).into())
}

/// The values of [`Config::model`]: `VIRTIO_BLK_Z_*`.
pub(crate) mod model {
    pub(crate) const NONE: u8 = 0;
    pub(crate) const HOST_MANAGED: u8 = 1;
    pub(crate) const HOST_AWARE: u8 = 2;
}

/// The part of `virtio_blk_req` that precedes the data (section 5.2.6). Linux calls it
/// `virtio_blk_outhdr`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct RequestHeader {
    pub request_type: VolatileLe<u32>,
    pub reserved: VolatileLe<u32>,
    pub sector: VolatileLe<u64>,
}

/// The values of [`RequestHeader::request_type`]: `VIRTIO_BLK_T_*`.
pub mod request_type {
    pub const IN: u32 = 0;
    pub const OUT: u32 = 1;
    pub const FLUSH: u32 = 4;
    pub const GET_ID: u32 = 8;
    pub const DISCARD: u32 = 11;
    pub const WRITE_ZEROES: u32 = 13;
    pub const ZONE_APPEND: u32 = 15;
    pub const ZONE_REPORT: u32 = 16;
    pub const ZONE_OPEN: u32 = 18;
    pub const ZONE_CLOSE: u32 = 20;
    pub const ZONE_FINISH: u32 = 22;
    pub const ZONE_RESET: u32 = 24;
    pub const ZONE_RESET_ALL: u32 = 26;
}

/// The values of the status byte that ends a request: `VIRTIO_BLK_S_*`.
pub mod status {
    pub const OK: u8 = 0;
    pub const IOERR: u8 = 1;
    pub const UNSUPP: u8 = 2;
    pub const ZONE_INVALID_CMD: u8 = 3;
    pub const ZONE_UNALIGNED_WP: u8 = 4;
    pub const ZONE_OPEN_RESOURCE: u8 = 5;
    pub const ZONE_ACTIVE_RESOURCE: u8 = 6;
    /// An extension for a full pool, which the specification has no status for. blkring's server
    /// sends it only to blkring's own clients.
    pub const NO_SPACE: u8 = 0x9c;
}

/// `virtio_blk_discard_write_zeroes`: one segment of a discard or write zeroes request.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct DiscardWriteZeroes {
    pub sector: VolatileLe<u64>,
    pub num_sectors: VolatileLe<u32>,
    pub flags: VolatileLe<u32>,
}

/// In [`DiscardWriteZeroes::flags`] of a write zeroes request: the device may deallocate the range.
pub const WRITE_ZEROES_FLAG_UNMAP: u32 = 1;

/// The length of the header of `virtio_blk_zone_report`. Its first field is `nr_zones`, the number
/// of zone descriptors that follow the header.
pub(crate) const ZONE_REPORT_HEADER_BYTES: u32 = 64;

/// `virtio_blk_zone_descriptor`.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct ZoneDescriptor {
    pub z_cap: U64,
    pub z_start: U64,
    pub z_wp: U64,
    pub z_type: u8,
    pub z_state: u8,
    pub reserved: [u8; 38],
}

const _: () = assert!(size_of::<Config>() == 96);
const _: () = assert!(size_of::<RequestHeader>() == 16);
const _: () = assert!(size_of::<DiscardWriteZeroes>() == 16);
const _: () = assert!(size_of::<ZoneDescriptor>() == 64);
