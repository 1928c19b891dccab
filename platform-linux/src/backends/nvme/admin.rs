//! Safe admin commands, on every NVMe backend.

use std::fmt;
use std::sync::Arc;

use super::spec::{HealthLog, IdentifyController, admin};
use super::{Feature, FeatureSelect, FormatOptions, LogPage, Namespace};
use crate::backend::{Backend, Channel, QueueOptions};
use crate::{Context, Device, Error, ErrorKind, Limits, RequestError, Result, Uri};
use zerocopy::{FromZeros, IntoBytes};

/// The URI key that opens a controller without using a namespace.
pub(super) const ADMIN_ONLY: &str = "admin-only";

/// A controller's typed admin commands, however the backend reaches it.
pub(super) trait AdminCommands: Send + Sync {
    fn identity(&self) -> &IdentifyController;
    fn log_page(&self, page: LogPage, data: &mut [u8]) -> Result<(), RequestError>;
    fn get_feature(
        &self,
        feature: Feature,
        select: FeatureSelect,
        data: &mut [u8],
    ) -> Result<u32, RequestError>;
    fn set_feature(&self, feature: Feature, save: bool, data: &[u8]) -> Result<u32, RequestError>;
    /// Formats namespace `nsid`, or the first active one, and returns its id.
    fn format(&self, nsid: Option<u32>, options: FormatOptions) -> Result<u32>;
}

/// Log pages, features and formatting, for `nvme-pci:`, `nvme-vfio-user:` and `nvme-uring:`. Each
/// call blocks until the controller has answered. On `nvme-uring:` it needs `CAP_SYS_ADMIN`.
///
/// ```no_run
/// use blkring::nvme::{Admin, BlockFormat, FormatOptions};
///
/// let admin = Admin::open("nvme-pci:01:00.0?nsid=1")?;
/// println!("{}% worn", admin.health()?.percentage_used);
/// let mut options = FormatOptions::default();
/// options.blocks = Some(BlockFormat::new(4096));
/// admin.format(options)?;
/// # Ok::<(), blkring::Error>(())
/// ```
#[derive(Clone)]
pub struct Admin {
    commands: Arc<dyn AdminCommands>,
    nsid: Option<u32>,
    read_only: bool,
    /// Keeps the claim of a URI that [`open`](Self::open) was given.
    _device: Option<Device>,
}

impl Admin {
    /// Opens the controller that `uri` names, through the registry's `open`.
    pub(crate) fn open_with(uri: &Uri, open: fn(&Uri) -> Result<Device>) -> Result<Self> {
        let not_nvme = || {
            Error::new(ErrorKind::InvalidInput, format!("{uri} does not name an NVMe controller"))
                .hint("use a URI such as nvme-uring:/dev/ng0n1 or nvme-pci:0000:01:00.0")
        };
        if !uri.scheme().starts_with("nvme-") {
            return Err(not_nvme());
        }
        let device = open(&uri.clone().with(ADMIN_ONLY, "on"))?;
        let admin = Self::of(&device).ok_or_else(not_nvme)?;
        Ok(Self { _device: Some(device), ..admin })
    }

    /// The controller of `device`, if that is an NVMe device. It is read-only if the device is.
    pub fn of(device: &Device) -> Option<Self> {
        let (commands, nsid) = match device.downcast::<AdminOnlyBackend>() {
            Some(backend) => (backend.commands.clone(), backend.nsid),
            None => {
                parts_of(device).map(|(commands, namespace)| (commands, Some(namespace.id())))?
            }
        };
        Some(Self { commands, nsid, read_only: device.limits().read_only, _device: None })
    }

    /// The Identify Controller data as read at open: model, serial number and capabilities.
    pub fn identity(&self) -> &IdentifyController {
        self.commands.identity()
    }

    /// Reads the SMART / Health Information log page, and leaves its events pending.
    ///
    /// # Errors
    /// As for [`log_page`](Self::log_page).
    pub fn health(&self) -> Result<HealthLog> {
        let (mut page, mut log) = (LogPage::new(admin::LOG_HEALTH as u8), HealthLog::new_zeroed());
        // The bit is reserved before NVMe 1.3.
        page.retain_event = self.identity().ver.get() >= super::spec::version(1, 3);
        self.commands.log_page(page, log.as_mut_bytes()).context("cannot read the health log")?;
        Ok(log)
    }

    /// Fills `data` from a log page.
    ///
    /// # Errors
    /// `Misaligned` unless the length and the offset are whole dwords. `Unsupported` if the
    /// controller lacks the page, or cannot read it from an offset. Also if `data` is too long for
    /// one command, or the command fails.
    pub fn log_page(&self, page: LogPage, data: &mut [u8]) -> Result<()> {
        let result = self.commands.log_page(page, data);
        result.context(format_args!("cannot read log page {:#04x}", page.id))
    }

    /// Returns dword 0 of a feature. If the feature has a data structure, that is copied to the
    /// start of `data`.
    ///
    /// # Errors
    /// `InvalidInput` if `data` is too small. `Unsupported` if the controller lacks the feature or
    /// the selected value, or if the feature is vendor specific or otherwise unknown. Also if the
    /// command fails.
    pub fn get_feature(
        &self,
        feature: Feature,
        select: FeatureSelect,
        data: &mut [u8],
    ) -> Result<u32> {
        let result = self.commands.get_feature(feature, select, data);
        result.context(format_args!("cannot get feature {:#04x}", feature.id))
    }

    /// Sets a feature, until the next reset unless `save` is set, and returns dword 0 of the
    /// completion. `data` is padded with zeros to the size of the feature's data structure.
    ///
    /// # Errors
    /// `ReadOnly` on a read-only handle. `InvalidInput` if `data` is too large. `Unsupported` as
    /// for [`get_feature`](Self::get_feature), and for a feature that gives the controller memory
    /// or that the driver depends on. Also if the command fails.
    pub fn set_feature(&self, feature: Feature, save: bool, data: &[u8]) -> Result<u32> {
        let result =
            self.check_writable().and_then(|()| self.commands.set_feature(feature, save, data));
        result.context(format_args!("cannot set feature {:#04x}", feature.id))
    }

    /// Formats the namespace that the URI or the device named, which destroys its data, and returns
    /// its id. Devices of this controller that are still open can make no queue afterwards.
    ///
    /// # Errors
    /// `ReadOnly` on a read-only handle. `Busy` if this process has a queue on any namespace of the
    /// controller; a device keeps one from its first blocking call until it is dropped.
    /// `Unsupported` if the controller cannot do what `options` asks. Also if the command fails.
    pub fn format(&self, options: FormatOptions) -> Result<u32> {
        let format = || {
            self.check_writable()?;
            self.commands.format(self.nsid, options)
        };
        format().context("cannot format the namespace")
    }

    fn check_writable(&self) -> Result<(), RequestError> {
        if self.read_only { Err(ErrorKind::ReadOnly.into()) } else { Ok(()) }
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Admin({:?}, {:?})", self.identity().model(), self.identity().serial())
    }
}

/// The namespace behind an NVMe device, as it was when the device was opened. It gives the
/// [format of the blocks](Namespace::block_format) and the
/// [limits of the typed requests](Namespace::command_limits).
pub fn namespace(device: &Device) -> Option<Namespace> {
    parts_of(device).map(|(_, namespace)| namespace)
}

fn parts_of(device: &Device) -> Option<(Arc<dyn AdminCommands>, Namespace)> {
    #[cfg(feature = "nvme-uring")]
    if let Some(parts) = super::uring::parts_of(device) {
        return Some(parts);
    }
    #[cfg(any(feature = "nvme-pci", feature = "nvme-vfio-user"))]
    if let Some(parts) = super::userspace::parts_of(device) {
        return Some(parts);
    }
    None
}

/// What `admin-only=on` opens: a device with no capacity and no queues.
pub(super) struct AdminOnlyBackend {
    pub(super) driver: &'static str,
    pub(super) commands: Arc<dyn AdminCommands>,
    pub(super) nsid: Option<u32>,
    pub(super) read_only: bool,
}

impl Backend for AdminOnlyBackend {
    fn driver(&self) -> &'static str {
        self.driver
    }

    fn limits(&self) -> Limits {
        let mut limits = Limits::new(0, 512);
        limits.read_only = self.read_only;
        limits
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> Result<Box<dyn Channel>> {
        Err(Error::new(ErrorKind::Unsupported, "the device was opened with admin-only=on"))
    }

    fn max_queues(&self) -> usize {
        0
    }
}
