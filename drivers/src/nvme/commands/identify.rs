//! The Identify command (Base 5.17): the controller, its namespaces and their command sets.

use core::iter;

use blkring_core::{Error, ErrorKind};
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, IntoBytes};

use super::admin::{AdminQueue, optional, read_structure};
use super::reader::{BufferedReader, PageReader};
use crate::nvme::Quirks;
use crate::nvme::spec::{
    Command, IDENTIFY_BYTES, IdentifyController, IdentifyNamespace, cns, csi, version, zns,
};

/// The highest namespace id that is scanned on a controller without an Active Namespace ID list.
const MAX_SCANNED_ID: u32 = 1024;

/// Reads the data structure that `cns` and `csi` select.
pub(super) fn identify<T: FromBytes + IntoBytes>(
    admin: &mut dyn AdminQueue,
    cns: u8,
    csi: u8,
    nsid: u32,
) -> Result<T, Error> {
    read_structure(admin, Command::identify(cns, csi, nsid))
}

/// Reads the Identify Controller data structure.
///
/// # Errors
/// Those of [`AdminQueue::execute`].
pub fn identify_controller(admin: &mut dyn AdminQueue) -> Result<IdentifyController, Error> {
    identify(admin, cns::CONTROLLER, csi::NVM, 0)
}

/// The ids of the active namespaces, in ascending order. The iterator ends after an error.
///
/// `controller_version` is the value of the VS register, because Identify reports the version only
/// since NVMe 1.2.
pub fn active_namespaces(
    mut admin: impl AdminQueue,
    controller_version: u32,
) -> impl Iterator<Item = Result<u32, Error>> {
    namespace_ids(move |last| {
        next_active_id(&mut BufferedReader::new(&mut admin), controller_version, last)
    })
}

/// The ids that `next_above` gives, starting above 0. The iterator ends after an error.
pub(in crate::nvme) fn namespace_ids(
    mut next_above: impl FnMut(u32) -> Result<Option<u32>, Error>,
) -> impl Iterator<Item = Result<u32, Error>> {
    let mut last = Some(0);
    iter::from_fn(move || {
        let next = next_above(last?).transpose();
        last = next.and_then(Result::ok);
        next
    })
}

/// The lowest id above `last` of an active namespace.
pub(in crate::nvme) fn next_active_id(
    admin: &mut dyn PageReader,
    controller_version: u32,
    last: u32,
) -> Result<Option<u32>, Error> {
    // NVMe 1.0 has no namespace list and decodes only bit 0 of CNS, so it would answer the request
    // for the list with the Identify Namespace data of `last`.
    if controller_version < version(1, 1) || admin.quirks().contains(Quirks::IDENTIFY_CNS) {
        return scan_for_active_id(admin, last);
    }
    let list: Option<&[U32; 1024]> =
        optional(admin.identify(cns::ACTIVE_NAMESPACES, csi::NVM, last))?;
    match list.map(|list| list[0].get()) {
        None => scan_for_active_id(admin, last),
        Some(0) => Ok(None),
        Some(id) if id > last => Ok(Some(id)),
        Some(_) => Err(Error::new(ErrorKind::Protocol, &"the list of namespaces is out of order")),
    }
}

/// Identifies each namespace above `last` in turn, until one is active.
fn scan_for_active_id(admin: &mut dyn PageReader, last: u32) -> Result<Option<u32>, Error> {
    let controller: &IdentifyController = admin.identify(cns::CONTROLLER, csi::NVM, 0)?;
    for id in last.saturating_add(1)..=controller.nn.get().min(MAX_SCANNED_ID) {
        let data = optional(admin.identify(cns::NAMESPACE, csi::NVM, id))?;
        if data.is_some_and(|data: &IdentifyNamespace| data.nsze != 0) {
            return Ok(Some(id));
        }
    }
    Ok(None)
}

/// Finds the command set among the namespace's identification descriptors (Base 5.17.2.3).
pub(super) fn command_set(
    admin: &mut dyn PageReader,
    controller_version: u32,
    nsid: u32,
) -> Result<u8, Error> {
    let lacks_descriptors = Quirks::IDENTIFY_CNS | Quirks::NO_NAMESPACE_DESCRIPTORS;
    if controller_version < version(1, 3) || admin.quirks().intersects(lacks_descriptors) {
        return Ok(csi::NVM);
    }
    let list: Option<&[u8; IDENTIFY_BYTES]> =
        match optional(admin.identify(cns::DESCRIPTORS, csi::NVM, nsid)) {
            // Linux denies the descriptors to unprivileged users, but lets them read the Identify
            // data that is specific to a command set.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                return Ok(if has_zones(admin, nsid)? { csi::ZONED } else { csi::NVM });
            }
            list => list?,
        };
    let mut rest = list.map_or(&[][..], |list| list);
    while let [kind @ 1..=255, len @ 1..=255, _, _, value @ ..] = rest {
        if let (csi::DESCRIPTOR_TYPE, [set, ..]) = (*kind, value) {
            return Ok(*set);
        }
        rest = value.get(usize::from(*len)..).unwrap_or_default();
    }
    Ok(csi::NVM)
}

fn has_zones(admin: &mut dyn PageReader, nsid: u32) -> Result<bool, Error> {
    let data: Option<&zns::IdentifyNamespace> =
        optional(admin.identify(cns::COMMAND_SET_NAMESPACE, csi::ZONED, nsid))?;
    Ok(data.is_some_and(|data| data.lbafe.iter().any(|format| format.zsze != 0)))
}
