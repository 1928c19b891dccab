//! The typed admin commands of a controller that the kernel drives.

use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use blkring_drivers::nvme::spec::IdentifyController;
use blkring_drivers::nvme::{
    self, Feature, FeatureSelect, FormatLock, FormatOptions, LogPage, Quirks,
};

use super::ioctl::{self, IoctlAdminQueue};
use crate::backends::nvme::admin::AdminCommands;
use crate::sys::open_table::{OpenTable, Registration};
use crate::{Context, Error, ErrorKind, RequestError, Result};

/// The format lock of a drive, which all its device nodes that this process has open share.
#[derive(Clone)]
pub(super) struct SharedFormatLock(Arc<(FormatLock, Registration)>);

impl SharedFormatLock {
    fn of(identity: &IdentifyController) -> Result<Self> {
        /// The serial number and the model, which all controllers of a subsystem share.
        type DriveId = ([u8; 20], [u8; 40]);
        static LOCKS: OpenTable<DriveId, (FormatLock, Registration)> = OpenTable::new();
        let new = |registration| Ok(Arc::new((FormatLock::default(), registration)));
        LOCKS.get_or_open((identity.sn, identity.mn), new).map(Self)
    }
}

impl Deref for SharedFormatLock {
    type Target = FormatLock;

    fn deref(&self) -> &FormatLock {
        &self.0.0
    }
}

/// A controller, reached through the character device of one of its namespaces.
pub(super) struct KernelController {
    pub(super) fd: Arc<OwnedFd>,
    pub(super) nsid: u32,
    pub(super) quirks: Quirks,
    pub(super) identity: IdentifyController,
    pub(super) formats: SharedFormatLock,
}

impl KernelController {
    pub(super) fn new(fd: OwnedFd, nsid: u32, quirks: Quirks) -> Result<Self> {
        let identity = nvme::identify_controller(&mut IoctlAdminQueue(&fd, quirks));
        let identity =
            identity.context("cannot identify the controller").map_err(explain_denial)?;
        let formats = SharedFormatLock::of(&identity)?;
        Ok(Self { fd: Arc::new(fd), nsid, quirks, identity, formats })
    }

    pub(super) fn admin_queue(&self) -> IoctlAdminQueue<'_> {
        IoctlAdminQueue(&self.fd, self.quirks)
    }
}

fn explain_denial(error: Error) -> Error {
    let is_denied = error.kind() == ErrorKind::PermissionDenied;
    if is_denied { error.hint("before Linux 6.2 that requires CAP_SYS_ADMIN") } else { error }
}

/// Names the cause when Linux refuses an admin command other than Identify.
fn name_denial(error: RequestError) -> RequestError {
    match error.status() {
        Some(status @ crate::Status::Errno(_)) if error.kind() == ErrorKind::PermissionDenied => {
            RequestError::new(error.kind(), &"the command requires CAP_SYS_ADMIN")
                .with_status(status)
        }
        _ => error,
    }
}

impl AdminCommands for KernelController {
    fn identity(&self) -> &IdentifyController {
        &self.identity
    }

    fn log_page(&self, page: LogPage, data: &mut [u8]) -> Result<(), RequestError> {
        nvme::log_page(&mut self.admin_queue(), page, data).map_err(name_denial)
    }

    fn get_feature(
        &self,
        feature: Feature,
        select: FeatureSelect,
        data: &mut [u8],
    ) -> Result<u32, RequestError> {
        nvme::get_feature(&mut self.admin_queue(), feature, select, data).map_err(name_denial)
    }

    fn set_feature(&self, feature: Feature, save: bool, data: &[u8]) -> Result<u32, RequestError> {
        nvme::set_feature(&mut self.admin_queue(), feature, save, data).map_err(name_denial)
    }

    fn format(&self, _: Option<u32>, options: FormatOptions) -> Result<u32> {
        let timeout_ms = ioctl::timeout_ms(options.timeout);
        let send = |command| ioctl::admin_command(&self.fd, command, &mut [], timeout_ms);
        nvme::format(&mut self.admin_queue(), &self.formats, self.nsid, options, send)
            .map_err(name_denial)?;
        Ok(self.nsid)
    }
}
