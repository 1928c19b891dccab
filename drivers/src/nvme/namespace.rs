//! From Identify data to a namespace's limits. Nothing here knows how commands travel.

use blkring_core::{Domain, Error, ErrorKind, Limits, ZoneLimits};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::spec::{
    Command, IDENTIFY_BYTES, IdentifyController, IdentifyNamespace, IdentifyNvmController, admin,
    cns, csi, io, oncs, version, zns,
};

const INACTIVE: Error =
    Error::new(ErrorKind::NotFound, &"the controller has no active namespace with that id");

/// Runs an admin command that fills the slice.
type Admin<'a> = dyn FnMut(Command, &mut [u8]) -> Result<(), Error> + 'a;

/// A namespace: its limits, and how requests are put to it.
#[derive(Clone, Copy, Debug)]
pub struct Namespace {
    pub(super) id: u32,
    /// The mark of the [`Controller`](super::Controller) that identified it, if one did.
    pub(super) origin: Option<Domain>,
    /// The block size as a power of two, from 9 to 16.
    pub(super) block_shift: u32,
    /// 0 if there are no zones.
    pub(super) zone_bytes: u64,
    pub(super) zeroing_can_deallocate: bool,
    pub(super) zone_capacity_is_fixed: bool,
    pub(super) limits: Limits,
}

impl Namespace {
    /// Identifies namespace `id` through `admin`, which runs an admin command that fills the slice.
    /// `min_page_bytes` is the controller's smallest page, nearly always 4096.
    ///
    /// # Errors
    /// If the namespace is inactive, is formatted with metadata, holds something other than
    /// blocks, or has an impossible geometry; or if `admin` fails.
    #[doc(hidden)]
    pub fn identify(
        id: u32,
        min_page_bytes: u32,
        mut admin: impl FnMut(Command, &mut [u8]) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let admin: &mut Admin = &mut admin;
        let controller: IdentifyController = fetch(admin, cns::CONTROLLER, csi::NVM, 0)?;
        if id == 0 || id > controller.nn.get() {
            return Err(INACTIVE);
        }
        let data: IdentifyNamespace = fetch(admin, cns::NAMESPACE, csi::NVM, id)?;
        let mut namespace = Self::with_format(id, &data)?;
        namespace.add_commands(admin, &controller, min_page_bytes)?;
        match command_set(admin, &controller, id)? {
            csi::NVM => {}
            csi::ZONED => namespace.add_zones(admin, data.format_index(), min_page_bytes)?,
            _ => return Err(unsupported(&"the namespace's command set is neither NVM nor zoned")),
        }
        namespace.limits = namespace.limits.checked()?;
        Ok(namespace)
    }

    /// The namespace id.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// The limits that the namespace itself sets. A way of sending commands may add its own.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// Makes queues on this namespace refuse every change.
    pub fn set_read_only(&mut self) {
        self.limits.read_only = true;
    }

    fn with_format(id: u32, data: &IdentifyNamespace) -> Result<Self, Error> {
        if data.nsze == 0 {
            return Err(INACTIVE);
        }
        let format = &data.lbaf[data.format_index()];
        if format.ms != 0 {
            return Err(unsupported(
                &"the namespace's LBA format has metadata; choose one without with `nvme format`",
            ));
        }
        let block_shift = u32::from(format.lbads);
        if !(9..=16).contains(&block_shift) {
            return Err(unsupported(&"the namespace's block size is not from 512 bytes to 64 KiB"));
        }
        let mut limits =
            Limits::new(data.nsze.get().saturating_mul(1 << block_shift), 1 << block_shift);
        limits.read_only = data.nsattr & 1 != 0;
        // PRPs and SGLs both address dwords.
        limits.buffer_alignment = 4;
        let bytes = |blocks_z: u16| (u32::from(blocks_z) + 1).saturating_mul(1 << block_shift);
        if data.nsfeat & 0b11 << 4 != 0 {
            limits.optimal_alignment =
                1 << bytes(data.npwg_z.get()).trailing_zeros().max(block_shift);
            limits.optimal_size = if data.nows_z == 0 { 0 } else { bytes(data.nows_z.get()) };
        }
        if data.nsfeat & 1 << 4 != 0 {
            limits.discard_alignment = bytes(data.npdg_z.get());
        }
        // Unless deallocated blocks read as zeros, asking for them gains nothing and risks data.
        let zeroing_can_deallocate = data.dlfeat & 0b1111 == 0b1001;
        Ok(Self {
            id,
            origin: None,
            block_shift,
            zone_bytes: 0,
            zeroing_can_deallocate,
            zone_capacity_is_fixed: true,
            limits,
        })
    }

    fn add_commands(
        &mut self,
        admin: &mut Admin,
        controller: &IdentifyController,
        page_bytes: u32,
    ) -> Result<(), Error> {
        let sizes: Option<IdentifyNvmController> = match controller.ver.get() >= version(1, 4) {
            true => optional(fetch(admin, cns::COMMAND_SET_CONTROLLER, csi::NVM, 0))?,
            false => None,
        };
        let IdentifyNvmController { wzsl, dmrl, dmrsl, dmsl, .. } =
            sizes.unwrap_or_else(FromZeros::new_zeroed);
        let countable = u64::from(io::MAX_BLOCKS) << self.block_shift;
        let mdts = size_limit(controller.mdts, page_bytes).unwrap_or(countable);
        let limits = &mut self.limits;
        limits.max_transfer = mdts.min(countable).min(limits.max_transfer.into()) as u32;
        limits.flush_needed = controller.vwc & 1 != 0;
        limits.native_fua = true;
        if controller.oncs.get() & oncs::WRITE_ZEROES != 0 || wzsl != 0 {
            // Controllers that name no limit for it often apply MDTS.
            limits.max_write_zeroes = size_limit(wzsl, page_bytes).unwrap_or(mdts).min(countable);
        }
        let has_discard_limit = dmrl != 0 || dmrsl != 0 || dmsl != 0;
        if controller.oncs.get() & oncs::DATASET_MANAGEMENT != 0 || has_discard_limit {
            let reported =
                [dmrsl.get().into(), dmsl.get()].into_iter().filter(|&blocks| blocks != 0);
            limits.max_discard = reported.fold(u32::MAX.into(), u64::min) << self.block_shift;
        }
        Ok(())
    }

    fn add_zones(
        &mut self,
        admin: &mut Admin,
        format: usize,
        page_bytes: u32,
    ) -> Result<(), Error> {
        let controller: zns::IdentifyController =
            fetch(admin, cns::COMMAND_SET_CONTROLLER, csi::ZONED, 0)?;
        let data: zns::IdentifyNamespace =
            fetch(admin, cns::COMMAND_SET_NAMESPACE, csi::ZONED, self.id)?;
        let limits = &mut self.limits;
        let size = data.lbafe[format].zsze.get().saturating_mul(1 << self.block_shift);
        if !(1..=limits.capacity).contains(&size) {
            return Err(Error::new(
                ErrorKind::Protocol,
                &"the namespace's zone size is impossible",
            ));
        }
        // Blocks after the last whole zone cannot be used.
        limits.capacity -= limits.capacity % size;
        let mut zones = ZoneLimits::new(size, limits.capacity / size, limits.request_alignment);
        zones.max_open = data.mor_z.get().wrapping_add(1);
        zones.max_active = data.mar_z.get().wrapping_add(1);
        let zasl = size_limit(controller.zasl, page_bytes).unwrap_or(u64::MAX);
        // A ZASL of 0 says nothing of whether there is an append.
        if controller.zasl != 0 || !lacks_append(admin)? {
            zones.max_append = zasl.min(limits.max_transfer.into()) as u32;
        }
        zones.sequential_from = 0;
        zones.reads_cross = data.ozcs.get() & 1 != 0;
        limits.zones = Some(zones);
        self.zone_bytes = size;
        self.zone_capacity_is_fixed = data.zoc.get() & 1 == 0;
        Ok(())
    }
}

fn unsupported(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Unsupported, detail)
}

/// A limit given as a power of two of the smallest page, where 0 stands for none.
pub(super) fn size_limit(exponent: u8, page_bytes: u32) -> Option<u64> {
    (exponent != 0).then(|| u64::from(page_bytes) << exponent.min(32))
}

fn fetch<T: FromBytes + IntoBytes>(
    admin: &mut Admin,
    cns: u8,
    csi: u8,
    nsid: u32,
) -> Result<T, Error> {
    let mut data = T::new_zeroed();
    admin(Command::identify(cns, csi, nsid), data.as_mut_bytes())?;
    Ok(data)
}

/// `None` if the controller answered, with a refusal.
pub(super) fn optional<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if matches!(error.status(), Some(blkring_core::Status::Nvme(_))) => Ok(None),
        result => result.map(Some),
    }
}

/// Finds the command set among the namespace's identification descriptors (Base 5.17.2.3).
fn command_set(admin: &mut Admin, controller: &IdentifyController, nsid: u32) -> Result<u8, Error> {
    if controller.ver.get() < version(1, 3) {
        return Ok(csi::NVM);
    }
    let list: Option<[u8; IDENTIFY_BYTES]> =
        match optional(fetch(admin, cns::DESCRIPTORS, csi::NVM, nsid)) {
            // Linux keeps the descriptors from a user without privileges, but not a set's own data.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Ok(if has_zones(admin, nsid)? { csi::ZONED } else { csi::NVM });
            }
            list => list?,
        };
    let mut rest = list.as_ref().map_or(&[][..], |list| list);
    while let [kind @ 1..=255, len @ 1..=255, _, _, value @ ..] = rest {
        if let (csi::DESCRIPTOR_TYPE, [set, ..]) = (*kind, value) {
            return Ok(*set);
        }
        rest = value.get(usize::from(*len)..).unwrap_or_default();
    }
    Ok(csi::NVM)
}

fn has_zones(admin: &mut Admin, nsid: u32) -> Result<bool, Error> {
    let data: Option<zns::IdentifyNamespace> =
        optional(fetch(admin, cns::COMMAND_SET_NAMESPACE, csi::ZONED, nsid))?;
    Ok(data.is_some_and(|data| data.lbafe.iter().any(|format| format.zsze != 0)))
}

/// Whether the log Commands Supported and Effects lists the zone commands without the optional
/// Zone Append (ZNS 2.2.1). Linux keeps that log from a user without privileges.
fn lacks_append(admin: &mut Admin) -> Result<bool, Error> {
    const LOG_EFFECTS: u32 = 0x05;
    const FIRST_IO_ENTRY: usize = 256;
    let mut log = [[0_u8; 4]; 1024];
    let dwords_z = log.len() as u32 - 1;
    let command = Command {
        cdw14: (u32::from(csi::ZONED) << 24).into(),
        ..Command::new(admin::GET_LOG_PAGE, 0).with_dwords(dwords_z << 16 | LOG_EFFECTS, 0)
    };
    let is_read = match optional(admin(command, log.as_flattened_mut())) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => false,
        answer => answer?.is_some(),
    };
    let lists = |opcode: u8| log[FIRST_IO_ENTRY + usize::from(opcode)][0] & 1 != 0;
    Ok(is_read && lists(io::ZONE_SEND) && !lists(io::ZONE_APPEND))
}
