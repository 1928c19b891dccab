//! The model's configuration, its injected faults and its statistics.

use blkring_drivers::nvme::Quirks;
use blkring_drivers::nvme::spec::{Command, Status, oncs};

use super::MetadataConfig;
use crate::fuzz::Mutator;

/// The controller's fixed properties.
#[derive(Clone, Debug)]
pub struct Config {
    /// The vendor id and the device id, if the driver is told them.
    pub pci_id: Option<(u16, u16)>,
    /// The vendor id and the model number in Identify.
    pub identity: (u16, &'static str),
    /// The faults of real drives that it has. The delays need the simulated clock.
    pub quirks: Quirks,
    /// CAP.MQES.
    pub mqes: u16,
    /// CAP.DSTRD.
    pub dstrd: u8,
    /// CAP.MPSMIN.
    pub mpsmin: u8,
    /// CRTO.CRWMT; 0 for a controller without that register.
    pub crwmt: u16,
    /// RTD3E, in microseconds.
    pub rtd3e: u32,
    /// CRDT, in units of 100 ms.
    pub crdt: [u16; 3],
    /// Whether it has asynchronous events.
    pub events: bool,
    /// MDTS.
    pub mdts: u8,
    /// ZASL.
    pub zasl: u8,
    /// Whether it has Zone Append.
    pub append: bool,
    /// WZSL.
    pub wzsl: u8,
    /// DMRSL.
    pub dmrsl: u32,
    /// ONCS.
    pub oncs: u16,
    /// FNA, or `None` for a controller without Format NVM.
    pub format_attributes: Option<u8>,
    /// Whether Flexible Data Placement is enabled.
    pub placement: bool,
    /// VS.
    pub version: u32,
    /// The size of BAR 0.
    pub bar_bytes: usize,
    /// How many I/O queue pairs it grants.
    pub io_queues: u16,
    /// How many MSI-X vectors it has.
    pub vectors: u16,
    /// Whether it supports SGLs.
    pub sgls: bool,
    /// Whether it offers shadow doorbells.
    pub shadow_doorbells: bool,
    /// Whether it starts out enabled, as firmware may leave it.
    pub left_enabled: bool,
    /// Whether the doorbells are plain memory. If so, the model processes commands only in
    /// [`Model::work`](super::Model::work); otherwise it also does at each doorbell write.
    pub mapped_doorbells: bool,
    /// Its namespaces, in ascending order of id.
    pub namespaces: Vec<NamespaceConfig>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            pci_id: None,
            identity: (0, "blkring model"),
            quirks: Quirks::empty(),
            mqes: 1023,
            dstrd: 0,
            mpsmin: 0,
            crwmt: 0,
            rtd3e: 0,
            crdt: [0; 3],
            events: true,
            mdts: 5,
            zasl: 0,
            append: true,
            wzsl: 0,
            dmrsl: 0,
            oncs: oncs::DATASET_MANAGEMENT | oncs::WRITE_ZEROES,
            format_attributes: Some(0),
            placement: false,
            version: 0x0001_0400,
            bar_bytes: 0x4000,
            io_queues: 16,
            vectors: 17,
            sgls: false,
            shadow_doorbells: false,
            left_enabled: false,
            mapped_doorbells: false,
            namespaces: vec![NamespaceConfig::default()],
        }
    }
}

/// A namespace's fixed properties.
#[derive(Clone, Debug)]
pub struct NamespaceConfig {
    /// Its id.
    pub nsid: u32,
    /// Its size.
    pub blocks: u64,
    /// The block size, as a power of two.
    pub lbads: u8,
    /// Bytes of metadata per block.
    pub metadata_bytes: u16,
    /// How that metadata is transferred and protected.
    pub metadata: MetadataConfig,
    /// NSFEAT. NPWG is always 8 blocks, NPDG 16 and NOWS 32.
    pub nsfeat: u8,
    /// NOIOB.
    pub noiob: u16,
    /// DLFEAT.
    pub dlfeat: u8,
    /// Whether it is write protected.
    pub read_only: bool,
    /// Its zones, if it has any.
    pub zones: Option<ZoneConfig>,
}

impl Default for NamespaceConfig {
    fn default() -> Self {
        Self {
            nsid: 1,
            blocks: 1 << 17,
            lbads: 9,
            metadata_bytes: 0,
            metadata: MetadataConfig::default(),
            nsfeat: 0,
            noiob: 0,
            // Deallocated blocks read as zeroes, and Write Zeroes can deallocate.
            dlfeat: 0b1001,
            read_only: false,
            zones: None,
        }
    }
}

/// The geometry of a zoned namespace.
#[derive(Clone, Copy, Debug)]
pub struct ZoneConfig {
    /// The size of a zone.
    pub size_blocks: u64,
    /// How much of a zone can be written.
    pub capacity_blocks: u64,
    /// The most open zones; 0 for no limit.
    pub max_open: u32,
    /// The most active zones; 0 for no limit.
    pub max_active: u32,
    /// Whether a read may span zones.
    pub reads_cross_zones: bool,
}

/// The faults to inject. Changes take effect at once.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// The next vfio-user DMA mapping whose length is in this range is refused.
    pub refuse_dma_map_bytes: Option<std::ops::Range<u64>>,
    /// CSTS.RDY stays clear.
    pub never_ready: bool,
    /// Clearing CC.EN has no effect.
    pub never_resets: bool,
    /// A shutdown is never reported complete.
    pub never_shuts_down: bool,
    /// CSTS.CFS is set and no work is done, until the next reset.
    pub fatal: bool,
    /// CSTS.CFS is set for this many more reads of CSTS, even across a reset.
    pub fatal_for_reads: u32,
    /// Enabling the controller sets `fatal`.
    pub fatal_on_enable: bool,
    /// Simulates surprise removal: every register reads as this value, writes are ignored and no
    /// command is processed.
    pub removed_value: Option<u32>,
    /// This many more I/O commands are fetched and then held without completing; see
    /// [`Controller::release_held`](super::Controller::release_held).
    pub hold_io: usize,
    /// The next admin command with this opcode never completes.
    pub drop_admin_opcode: Option<u8>,
    /// Whether Abort aborts a held command. If not, Abort completes and has no effect.
    pub abort_works: bool,
    /// Abort has no effect on the Asynchronous Event Request.
    pub ignores_event_abort: bool,
    /// A whole status field, with CRD and DNR, and how many more I/O commands fail with it.
    pub failing_io: (u16, usize),
    /// The same for admin commands.
    pub failing_admin: (u16, usize),
    /// The next I/O command fails with this status and DNR, and is not executed.
    pub fail_next_io: Option<Status>,
    /// The next successful I/O command reports this result.
    pub next_result: Option<u64>,
    /// Zone reports claim this many zones.
    pub reported_zones: Option<u64>,
    /// Dataset Management fetches 256 ranges, however few the command has.
    pub fetches_all_ranges: bool,
    /// The controller polls the shadow doorbells, and sets EventIdx to suppress doorbell writes.
    pub polls_shadow: bool,
    /// `Bus::isolate` fails, so the controller's DMA cannot be stopped.
    pub cannot_isolate: bool,
    /// Corrupts register values, data and completions, for fuzzing.
    pub mutator: Mutator,
}

/// Counters and records of what the host has done.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    /// Reads of any register.
    pub register_reads: u64,
    /// vfio-user DMA mappings whose length is a multiple of 2 MiB, and the others.
    pub dma_maps: [u64; 2],
    /// Writes to the tail doorbell of an I/O queue, unless doorbells are mapped.
    pub sq_doorbells: u64,
    /// Writes to the head doorbell of an I/O queue, unless doorbells are mapped.
    pub cq_doorbells: u64,
    /// Transitions from enabled to disabled.
    pub resets: u64,
    /// Shutdown notifications.
    pub shutdowns: u64,
    /// Whether a vfio-user client has left MSI-X enabled.
    pub msix_enabled: bool,
    /// Abort commands for I/O queues.
    pub aborts: u64,
    /// I/O commands fetched.
    pub io_commands: u64,
    /// The last I/O command fetched.
    pub last_io: Command,
    /// Dword 10 of each Format NVM command.
    pub formats: Vec<u32>,
    /// Commands that came with a PRP list.
    pub prp_lists: u64,
    /// Commands that came with an SGL.
    pub sgls: u64,
    /// Whether `Bus::isolate` has stopped the controller's DMA.
    pub isolated: bool,
    /// The host's violations of the specification.
    pub violations: Vec<String>,
}
