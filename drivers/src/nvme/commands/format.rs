//! The Format NVM command (Base 5.14).

use core::time::Duration;

use blkring_core::{Error, ErrorKind};
use zerocopy::little_endian::U32;

use super::identify::{identify, identify_controller, next_active_id};
use super::metadata::{extended_formats, guard_of};
use super::reader::BufferedReader;
use super::{AdminQueue, BlockFormat, FormatLock};
use crate::nvme::spec::{Command, IdentifyNamespace, admin, cns, csi, ctratt, oacs};

/// In FNA: a format, or a secure erase, applies to every namespace; a cryptographic erase exists.
const FORMATS_ALL: u8 = 1;
const ERASES_ALL: u8 = 1 << 1;
const CRYPTOGRAPHIC_ERASE: u8 = 1 << 2;

/// How to format a namespace. The default keeps its format, and erases nothing securely.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The new format of the blocks. Of the namespace's LBA formats that match, the fastest is
    /// used.
    pub blocks: Option<BlockFormat>,
    /// Whether the old data must be made unrecoverable, and how.
    pub secure_erase: Option<SecureErase>,
    /// Whether to go ahead if the controller formats all its namespaces at once, and has others.
    pub allow_all_namespaces: bool,
    /// How long the command may take. 10 minutes by default.
    pub timeout: Duration,
}

impl Default for FormatOptions {
    fn default() -> Self {
        let timeout = Duration::from_secs(600);
        Self { blocks: None, secure_erase: None, allow_all_namespaces: false, timeout }
    }
}

/// A kind of secure erase (SES).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SecureErase {
    /// All user data is erased.
    UserData = 1,
    /// The key that encrypts the data is deleted.
    Cryptographic = 2,
}

/// Formats namespace `nsid`. `send` runs the command itself, with the time-out from `options`.
///
/// # Errors
/// See [`Controller::format`](crate::nvme::Controller::format).
pub fn format(
    admin: &mut dyn AdminQueue,
    lock: &FormatLock,
    nsid: u32,
    options: FormatOptions,
    send: impl FnOnce(Command) -> Result<u64, Error>,
) -> Result<(), Error> {
    let controller = check_controller(admin, nsid, options)?;
    if controller.affects_all && !options.allow_all_namespaces {
        let mut next =
            |last| next_active_id(&mut BufferedReader::new(admin), controller.version, last);
        if next(0)?.is_some_and(|first| first != nsid) || next(nsid)?.is_some() {
            return Err(unsupported(&"the controller would also format its other namespaces"));
        }
    }
    let is_protected = options.blocks.is_some_and(|blocks| blocks.protection.is_some());
    let extensions = match is_protected && controller.has_extended_formats {
        true => *extended_formats(&mut BufferedReader::new(admin), nsid)?,
        false => [U32::ZERO; 64],
    };
    let erase = options.secure_erase.map_or(0, |erase| erase as u32);
    let cdw10 = choose(admin, nsid, options.blocks, &extensions)? | erase << 9;
    lock.format(|| send(Command::new(admin::FORMAT_NVM, nsid).with_dwords(cdw10, 0)))
}

struct ControllerTraits {
    version: u32,
    affects_all: bool,
    has_extended_formats: bool,
}

#[inline(never)]
fn check_controller(
    admin: &mut dyn AdminQueue,
    nsid: u32,
    options: FormatOptions,
) -> Result<ControllerTraits, Error> {
    let controller = identify_controller(admin)?;
    if controller.oacs.get() & oacs::FORMAT_NVM == 0 {
        return Err(unsupported(&"the controller has no Format NVM command"));
    }
    if !(1..=controller.nn.get().min(u32::MAX - 1)).contains(&nsid) {
        return Err(super::namespace::INACTIVE);
    }
    let is_cryptographic = options.secure_erase == Some(SecureErase::Cryptographic);
    if is_cryptographic && controller.fna & CRYPTOGRAPHIC_ERASE == 0 {
        return Err(unsupported(&"the controller has no cryptographic erase"));
    }
    let scope = if options.secure_erase.is_some() { FORMATS_ALL | ERASES_ALL } else { FORMATS_ALL };
    Ok(ControllerTraits {
        version: controller.ver.get(),
        affects_all: controller.fna & scope != 0,
        has_extended_formats: controller.ctratt.get() & ctratt::ELBAS != 0,
    })
}

/// The fields of dword 10 that select the `wanted` format, or else the one in use.
#[inline(never)]
fn choose(
    admin: &mut dyn AdminQueue,
    nsid: u32,
    wanted: Option<BlockFormat>,
    extensions: &[U32; 64],
) -> Result<u32, Error> {
    let data: IdentifyNamespace = identify(admin, cns::NAMESPACE, csi::NVM, nsid)?;
    if data.nsze == 0 {
        return Err(super::namespace::INACTIVE);
    }
    let (index, interleaved, dps) = match wanted {
        None => (data.format_index(), data.flbas & 1 << 4 != 0, data.dps & 0xf),
        Some(wanted) => {
            let index = find_lba_format(&data, wanted, extensions)?;
            let dps = wanted.protection.map_or(0, |it| u8::from(it.is_first) << 3 | it.kind as u8);
            (index, wanted.interleaved, dps)
        }
    };
    let index = index as u32;
    Ok(index >> 4 << 12 | u32::from(dps) << 5 | u32::from(interleaved) << 4 | index & 0xf)
}

fn find_lba_format(
    data: &IdentifyNamespace,
    wanted: BlockFormat,
    extensions: &[U32; 64],
) -> Result<usize, Error> {
    wanted.check_usable()?;
    if wanted.metadata_bytes != 0 && data.mc & if wanted.interleaved { 1 } else { 2 } == 0 {
        return Err(unsupported(match wanted.interleaved {
            true => &"the namespace cannot have interleaved metadata",
            false => &"the namespace cannot have separate metadata",
        }));
    }
    if let Some(protection) = wanted.protection {
        if data.dpc & 1 << (protection.kind as u8 - 1) == 0 {
            return Err(unsupported(&"the namespace does not support that protection type"));
        }
        if protection.is_first && data.dpc & 1 << 3 == 0 {
            return Err(unsupported(&"the namespace cannot have protection information first"));
        }
    }
    let formats = data.lbaf.iter().zip(extensions).take(usize::from(data.nlbaf_z) + 1);
    let matching = formats.enumerate().filter(|(_, (format, extension))| {
        format.lbads >= 9
            && 1_u32.checked_shl(format.lbads.into()) == Some(wanted.block_bytes)
            && format.ms == wanted.metadata_bytes
            && wanted.protection.is_none_or(|it| guard_of(**extension) == Ok(it.guard))
    });
    let fastest = matching.min_by_key(|(_, (format, _))| format.rp & 3).map(|(index, _)| index);
    fastest.ok_or(unsupported(
        &"the namespace has no LBA format with that block size, metadata size and guard",
    ))
}

fn unsupported(detail: &'static &'static str) -> Error {
    Error::new(ErrorKind::Unsupported, detail)
}
