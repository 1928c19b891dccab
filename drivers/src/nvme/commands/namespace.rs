//! Derives a namespace's limits from its Identify data.

use blkring_core::{Domain, Error, ErrorKind, Limits, ZoneLimits};

use super::admin::{AdminQueue, optional};
use super::identify::command_set;
use super::logs::lacks_zone_append;
use super::metadata::BlockFormat;
use super::reader::{BufferedReader, PageReader};
use super::typed::TypedCommands;
use crate::nvme::Quirks;
use crate::nvme::spec::{
    IdentifyController, IdentifyNamespace, IdentifyNvmController, cns, csi, ctratt, io, oncs,
    version, zns,
};

pub(super) const INACTIVE: Error =
    Error::new(ErrorKind::NotFound, &"the controller has no active namespace with that id");

/// The most that one command discards, as in Linux. A larger discard could outlast the time-out.
const MAX_DISCARD_BYTES: u64 = u32::MAX as u64;

/// An identified namespace: its limits, and the format needed to build commands for it.
#[derive(Clone, Copy, Debug)]
pub struct Namespace {
    pub(super) id: u32,
    /// The token of the [`Controller`](crate::nvme::Controller) that identified it, if one did.
    pub(in crate::nvme) controller_token: Option<Domain>,
    /// The block size as a power of two, from 9 to 16.
    pub(super) block_shift: u32,
    /// The zone size, or 0 if the namespace is not zoned.
    pub(super) zone_bytes: u64,
    pub(super) zeroing_can_deallocate: bool,
    /// Shows whether the namespace has been reformatted since.
    pub(super) format_signature: [u8; 5],
    pub(super) zone_capacity_is_fixed: bool,
    pub(in crate::nvme) limits: Limits,
    pub(super) format: BlockFormat,
    /// How many formats the controller's `FormatLock` had seen when this was identified.
    pub(super) format_generation: u64,
    pub(super) typed: Option<TypedCommands>,
}

/// The fields of Identify Controller that a namespace's limits depend on.
struct ControllerLimits {
    version: u32,
    ctratt: u32,
    oncs: u16,
    mdts: u8,
    has_write_cache: bool,
    /// Meaningful only with the quirk `STRIPE_SIZE`.
    stripe_size: u8,
}

impl Namespace {
    /// Identifies namespace `id` through `admin`.
    ///
    /// # Errors
    /// `NotFound` if the namespace is inactive. `Unsupported` if it has an unusable
    /// block format, or a command set other than NVM and zoned. Also if its geometry is invalid, and
    /// the errors of [`AdminQueue::execute`].
    #[doc(hidden)]
    pub fn identify(admin: &mut dyn AdminQueue, id: u32) -> Result<Self, Error> {
        Self::read(&mut BufferedReader::new(admin), id)
    }

    /// Like [`identify`](Self::identify), with no Identify data on the stack.
    #[inline]
    pub(in crate::nvme) fn read(admin: &mut dyn PageReader, id: u32) -> Result<Self, Error> {
        let data: &IdentifyController = admin.identify(cns::CONTROLLER, csi::NVM, 0)?;
        if id == 0 || id > data.nn.get() {
            return Err(INACTIVE);
        }
        let controller = ControllerLimits {
            version: data.ver.get(),
            ctratt: data.ctratt.get(),
            oncs: data.oncs.get(),
            mdts: data.mdts,
            has_write_cache: data.vwc & 1 != 0,
            stripe_size: data.vs[3],
        };
        let data: &IdentifyNamespace = admin.identify(cns::NAMESPACE, csi::NVM, id)?;
        let (mut namespace, format_index) = (Self::with_format(id, data), data.format_index());
        if let Ok(namespace) = &mut namespace {
            namespace.add_limits(admin, &controller, format_index)?;
        }
        namespace
    }

    fn add_limits(
        &mut self,
        admin: &mut dyn PageReader,
        controller: &ControllerLimits,
        format_index: usize,
    ) -> Result<(), Error> {
        self.add_command_limits(admin, controller)?;
        match command_set(admin, controller.version, self.id)? {
            csi::NVM => {}
            csi::ZONED => self.add_zone_limits(admin, format_index)?,
            _ => return Err(unsupported(&"the namespace's command set is neither NVM nor zoned")),
        }
        if self.format.metadata_bytes != 0 {
            let is_extended = controller.ctratt & ctratt::ELBAS != 0;
            self.add_metadata_limits(admin, is_extended.then_some(format_index))?;
        }
        self.limits.check_in_place()
    }

    /// The namespace id.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// The limits of the namespace itself. A transport may add its own.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// The format of its blocks, with their metadata and protection information.
    pub fn block_format(&self) -> BlockFormat {
        self.format
    }

    /// Makes queues that are created on this namespace afterwards reject every request that
    /// modifies it.
    pub fn set_read_only(&mut self) {
        self.limits.read_only = true;
    }

    #[inline(never)]
    fn with_format(id: u32, data: &IdentifyNamespace) -> Result<Self, Error> {
        if data.nsze == 0 {
            return Err(INACTIVE);
        }
        let format = &data.lbaf[data.format_index()];
        let block_shift = u32::from(format.lbads);
        if !(9..=16).contains(&block_shift) {
            return Err(unsupported(&"the namespace's block size is not from 512 bytes to 64 KiB"));
        }
        let mut limits =
            Limits::new(data.nsze.get().saturating_mul(1 << block_shift), 1 << block_shift);
        limits.read_only = data.nsattr & 1 != 0;
        // PRPs and SGLs both require dword alignment.
        limits.buffer_alignment = 4;
        limits.nvme_commands = true;
        let bytes = |blocks_z: u16| (u32::from(blocks_z) + 1).saturating_mul(1 << block_shift);
        if data.nsfeat & 0b11 << 4 != 0 {
            limits.optimal_alignment =
                1 << bytes(data.npwg_z.get()).trailing_zeros().max(block_shift);
            limits.optimal_size = if data.nows_z == 0 { 0 } else { bytes(data.nows_z.get()) };
        }
        if data.noiob.get().is_power_of_two() {
            limits.transfer_boundary = u32::from(data.noiob.get()) << block_shift;
        }
        if data.nsfeat & 1 << 4 != 0 {
            limits.discard_alignment = bytes(data.npdg_z.get());
        }
        // Write Zeroes sets DEAC only if the controller supports that bit and deallocated blocks
        // read as zeros. Otherwise it would gain nothing, and might leave data other than zeros.
        let zeroing_can_deallocate = data.dlfeat & 0b1111 == 0b1001;
        Ok(Self {
            id,
            controller_token: None,
            block_shift,
            zone_bytes: 0,
            zeroing_can_deallocate,
            zone_capacity_is_fixed: true,
            format_signature: super::refresh::format_signature(data),
            limits,
            format: BlockFormat::in_use(data, 1 << block_shift)?,
            format_generation: 0,
            typed: None,
        })
    }

    fn add_command_limits(
        &mut self,
        admin: &mut dyn PageReader,
        controller: &ControllerLimits,
    ) -> Result<(), Error> {
        let (page_bytes, quirks) = (admin.min_page_bytes(), admin.quirks());
        let has_sizes =
            controller.version >= version(1, 4) && !quirks.contains(Quirks::IDENTIFY_CNS);
        let sizes: Option<&IdentifyNvmController> = match has_sizes {
            true => optional(admin.identify(cns::COMMAND_SET_CONTROLLER, csi::NVM, 0))?,
            false => None,
        };
        let (wzsl, dmrl, dmrsl, dmsl) = sizes.map_or((0, 0, 0, 0), |sizes| {
            (sizes.wzsl, sizes.dmrl, sizes.dmrsl.get(), sizes.dmsl.get())
        });
        let max_command_bytes = u64::from(io::MAX_BLOCKS) << self.block_shift;
        let mdts = size_limit_bytes(controller.mdts, page_bytes).unwrap_or(max_command_bytes);
        let limits = &mut self.limits;
        limits.max_transfer = mdts.min(max_command_bytes).min(limits.max_transfer.into()) as u32;
        limits.flush_needed = controller.has_write_cache;
        limits.native_fua = true;
        if quirks.contains(Quirks::STRIPE_SIZE) && limits.transfer_boundary == 0 {
            // These drives encode the stripe size as MDTS is. If they report none, it equals MDTS.
            let stripe = size_limit_bytes(controller.stripe_size, page_bytes).unwrap_or(mdts);
            limits.transfer_boundary = stripe.clamp(1 << self.block_shift, 1 << 31) as u32;
        }
        let has_write_zeroes = controller.oncs & oncs::WRITE_ZEROES != 0 || wzsl != 0;
        if has_write_zeroes && !quirks.contains(Quirks::NO_WRITE_ZEROES) {
            // Controllers that report no WZSL often apply MDTS to Write Zeroes.
            limits.max_write_zeroes =
                size_limit_bytes(wzsl, page_bytes).unwrap_or(mdts).min(max_command_bytes);
        }
        let has_discard_limit = dmrl != 0 || dmrsl != 0 || dmsl != 0;
        if controller.oncs & oncs::DATASET_MANAGEMENT != 0 || has_discard_limit {
            let reported = [dmrsl.into(), dmsl].into_iter().filter(|&blocks| blocks != 0);
            limits.max_discard =
                reported.fold(MAX_DISCARD_BYTES >> self.block_shift, u64::min) << self.block_shift;
        }
        Ok(())
    }

    #[inline(never)]
    fn add_zone_limits(&mut self, admin: &mut dyn PageReader, format: usize) -> Result<(), Error> {
        let page_bytes = admin.min_page_bytes();
        let controller: &zns::IdentifyController =
            admin.identify(cns::COMMAND_SET_CONTROLLER, csi::ZONED, 0)?;
        let zasl = controller.zasl;
        let data: &zns::IdentifyNamespace =
            admin.identify(cns::COMMAND_SET_NAMESPACE, csi::ZONED, self.id)?;
        let limits = &mut self.limits;
        let size = data.lbafe[format].zsze.get().saturating_mul(1 << self.block_shift);
        if !(1..=limits.capacity).contains(&size) {
            return Err(Error::new(
                ErrorKind::Protocol,
                &"the namespace's zone size is zero or exceeds its capacity",
            ));
        }
        // Blocks after the last whole zone cannot be used.
        limits.capacity -= limits.capacity % size;
        let mut zones = ZoneLimits::new(size, limits.capacity / size, limits.request_alignment);
        zones.max_open = data.mor_z.get().wrapping_add(1);
        zones.max_active = data.mar_z.get().wrapping_add(1);
        zones.reads_cross = data.ozcs.get() & 1 != 0;
        self.zone_capacity_is_fixed = data.zoc.get() & 1 == 0;
        let zasl_bytes = size_limit_bytes(zasl, page_bytes).unwrap_or(u64::MAX);
        // A ZASL of 0 does not show whether Zone Append is supported, so the effects log decides.
        if zasl != 0 || !lacks_zone_append(admin)? {
            zones.max_append = zasl_bytes.min(limits.max_transfer.into()) as u32;
        }
        zones.sequential_from = 0;
        limits.zones = Some(zones);
        // A split write to a zone makes every other write wait, which costs more than it gains.
        limits.transfer_boundary = 0;
        self.zone_bytes = size;
        Ok(())
    }
}

fn unsupported(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Unsupported, detail)
}

/// Decodes MDTS, WZSL or ZASL: a power of two in units of the minimum page size, or 0 for no limit.
pub(in crate::nvme) fn size_limit_bytes(exponent: u8, page_bytes: u32) -> Option<u64> {
    (exponent != 0).then(|| u64::from(page_bytes) << exponent.min(32))
}
