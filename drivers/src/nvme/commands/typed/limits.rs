//! Which typed commands a namespace has, and how large each may be.

use blkring_core::driver::{Job, NvmeOp};
use blkring_core::{Error, ErrorKind};

use super::encode::{copy_entry_bytes, encode};
use crate::nvme::Quirks;
use crate::nvme::commands::admin::optional;
use crate::nvme::commands::identify::{identify, identify_controller};
use crate::nvme::commands::scratch::{JobScratch, LIST_BYTES};
use crate::nvme::commands::{AdminQueue, CommandData, Guard, Namespace, size_limit_bytes};
use crate::nvme::spec::{
    Command, DsmRange, IdentifyNamespace, IdentifyNvmController, admin, cns, csi, ctratt, io, oncs,
    version,
};

/// What the [typed requests](crate::nvme::request) can do on a namespace. A limit of 0 means that
/// the command is not supported.
///
/// The data of a request with a buffer is limited by the queue's `max_transfer`, and the total of a
/// discard by its `max_discard`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommandLimits {
    /// Whether Compare is supported.
    pub compare: bool,
    /// The longest range of a verify.
    pub max_verify_bytes: u64,
    /// The most source ranges of a copy.
    pub max_copy_ranges: u16,
    /// The longest source range of a copy.
    pub max_copy_range_bytes: u64,
    /// The most that one copy moves.
    pub max_copy_bytes: u64,
    /// The most ranges of a discard.
    pub max_discard_ranges: u16,
    /// Whether Flexible Data Placement is enabled.
    pub placement: bool,
}

type Encoder =
    fn(&Namespace, NvmeOp, &Job<'_>, JobScratch) -> Result<(Command, CommandData), Error>;

/// The part of a [`Namespace`] that exists only once typed commands are enabled. The encoder is
/// reached through a pointer, so that a kernel that never enables them does not link it.
#[derive(Clone, Copy, Debug)]
pub(in crate::nvme::commands) struct TypedCommands {
    limits: CommandLimits,
    pub(in crate::nvme::commands) encode: Encoder,
}

/// The fields of Identify Controller that matter here.
struct Features {
    oncs: u16,
    ocfs: u16,
    mdts: u8,
    has_size_limits: bool,
    has_placement: bool,
}

impl Namespace {
    /// The limits of the typed requests. Until those are enabled, none is supported.
    pub fn command_limits(&self) -> CommandLimits {
        self.typed.map(|typed| typed.limits).unwrap_or_default()
    }

    /// Makes queues that are created on this namespace afterwards accept typed requests.
    ///
    /// # Errors
    /// Those of [`AdminQueue::execute`].
    #[doc(hidden)]
    pub fn enable_typed_commands(&mut self, admin: &mut dyn AdminQueue) -> Result<(), Error> {
        let features = read_features(admin)?;
        let compare = features.oncs & oncs::COMPARE != 0;
        let mut limits = CommandLimits { compare, ..CommandLimits::default() };
        self.add_size_limits(admin, &features, &mut limits)?;
        let endurance_group = self.add_copy_limits(admin, &features, &mut limits)?;
        limits.placement = features.has_placement && is_placement_enabled(admin, endurance_group)?;
        self.typed = Some(TypedCommands { limits, encode });
        Ok(())
    }

    #[inline(never)]
    fn add_size_limits(
        &self,
        admin: &mut dyn AdminQueue,
        features: &Features,
        limits: &mut CommandLimits,
    ) -> Result<(), Error> {
        let sizes: Option<IdentifyNvmController> = match features.has_size_limits {
            true => optional(identify(admin, cns::COMMAND_SET_CONTROLLER, csi::NVM, 0))?,
            false => None,
        };
        let (vsl, dmrl) = sizes.as_ref().map_or((0, 0), |sizes| (sizes.vsl, sizes.dmrl));
        if features.oncs & oncs::VERIFY != 0 || vsl != 0 {
            // As with Write Zeroes, a controller that reports no limit may apply MDTS.
            let exponent = if vsl != 0 { vsl } else { features.mdts };
            let bytes = size_limit_bytes(exponent, admin.min_page_bytes()).unwrap_or(u64::MAX);
            let blocks = (bytes / self.format.buffer_bytes(1) as u64).min(io::MAX_BLOCKS.into());
            limits.max_verify_bytes = blocks << self.block_shift;
        }
        if self.limits.max_discard != 0 {
            let most = (LIST_BYTES / size_of::<DsmRange>()) as u16;
            limits.max_discard_ranges = if dmrl == 0 { most } else { dmrl.into() };
        }
        Ok(())
    }

    /// Returns the namespace's endurance group, which the same Identify data holds.
    #[inline(never)]
    fn add_copy_limits(
        &self,
        admin: &mut dyn AdminQueue,
        features: &Features,
        limits: &mut CommandLimits,
    ) -> Result<u16, Error> {
        let data: IdentifyNamespace = identify(admin, cns::NAMESPACE, csi::NVM, self.id)?;
        let (format, entry_bytes) = (self.copy_format(), copy_entry_bytes(self.copy_format()));
        if features.oncs & oncs::COPY != 0 && features.ocfs & 1 << format != 0 {
            let most_ranges = (LIST_BYTES / entry_bytes) as u16;
            limits.max_copy_ranges = most_ranges.min(u16::from(data.msrc_z) + 1);
            limits.max_copy_range_bytes = u64::from(data.mssrl.get()) << self.block_shift;
            limits.max_copy_bytes = u64::from(data.mcl.get()) << self.block_shift;
        }
        Ok(data.endgid.get())
    }

    /// The format of a copy's source range entries. Only format 1 has space for a 48-bit tag.
    pub(super) fn copy_format(&self) -> u32 {
        self.format.protection.is_some_and(|protection| protection.guard == Guard::Crc64).into()
    }
}

#[inline(never)]
fn read_features(admin: &mut dyn AdminQueue) -> Result<Features, Error> {
    let controller = identify_controller(admin)?;
    Ok(Features {
        oncs: controller.oncs.get(),
        ocfs: controller.ocfs.get(),
        mdts: controller.mdts,
        has_size_limits: controller.ver.get() >= version(1, 4)
            && !admin.quirks().contains(Quirks::IDENTIFY_CNS),
        has_placement: controller.ctratt.get() & ctratt::FDP != 0,
    })
}

fn is_placement_enabled(admin: &mut dyn AdminQueue, endurance_group: u16) -> Result<bool, Error> {
    let command = Command::new(admin::GET_FEATURES, 0)
        .with_dwords(admin::FEATURE_FDP, endurance_group.into());
    match optional(admin.execute(command, &mut [])) {
        // Linux denies Get Features to unprivileged users. The controller decides then.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(true),
        value => Ok(value?.is_some_and(|value| value & 1 != 0)),
    }
}
