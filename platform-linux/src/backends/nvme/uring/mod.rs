//! `nvme-uring:`, NVMe commands sent through the kernel's driver to a namespace's /dev/ngXnY.

mod admin;
mod channel;
mod entries;
mod ioctl;
mod zone_order;

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use self::admin::KernelController;
use blkring_drivers::nvme::{LIST_BYTES, Namespace, Quirks};
use channel::NvmeRing;
use rustix::fs::{self, FileType, Mode, OFlags};

use super::admin::{ADMIN_ONLY, AdminCommands, AdminOnlyBackend};
use super::quirks;
use crate::backend::{Backend, Channel, QueueOptions};
use crate::memory::io_uring::RegisteredBuffers;
use crate::memory::{Mapper, heap_slots};
use crate::sys::io_uring;
use crate::sys::sysfs::Sysfs;
use crate::{Context, Device, Error, ErrorKind, Limits, Result, Uri, Value};

/// The URI keys of this backend.
pub(crate) const KEYS: &[&str] = &["timeout", "pin", ADMIN_ONLY, "quirks-on", "quirks-off"];

const DRIVER: &str = "nvme-io_uring";

/// The memory page size that Linux configures on every controller.
const PAGE_BYTES: u32 = 4096;

/// An open namespace, with everything that a queue on it needs.
#[derive(Clone)]
struct OpenNamespace {
    controller: Arc<KernelController>,
    namespace: Namespace,
    kernel: KernelLimits,
    buffers: Arc<RegisteredBuffers>,
    /// With 0, the kernel applies the `io_timeout` of the namespace's queue.
    timeout_ms: u32,
}

/// The limits of the kernel's driver. It neither splits a passthrough command nor applies its quirks
/// to one.
#[derive(Clone, Copy)]
struct KernelLimits {
    max_transfer: u32,
    max_segments: u32,
    /// This is 0 for the drives on which Linux knows Write Zeroes to corrupt data or hang.
    max_write_zeroes: u64,
    max_discard: u64,
    can_poll: bool,
    needs_stable_pages: bool,
}

impl KernelLimits {
    fn of(device: fs::Dev) -> Self {
        let disk = Sysfs::new("char", device).block_twin();
        let number = |name| disk.as_ref().and_then(|disk| disk.number::<u32>(name));
        let bytes = |name| disk.as_ref().and_then(|disk| disk.number::<u64>(name));
        let max_segments = number("queue/max_segments").unwrap_or(33).clamp(2, 1024);
        let max_transfer = number("queue/max_hw_sectors_kb").unwrap_or(128).saturating_mul(1024);
        Self {
            // Each page may be a segment, and a buffer may start within one.
            max_transfer: max_transfer.min((max_segments - 1) * PAGE_BYTES),
            max_segments,
            // Without sysfs a quirk cannot be ruled out, so zeros are written instead.
            max_write_zeroes: bytes("queue/write_zeroes_max_bytes").unwrap_or(0),
            // The kernel's own discards stay below 4 GiB, and its time-out allows for no more.
            max_discard: bytes("queue/discard_max_bytes").unwrap_or(u64::MAX).min(u32::MAX.into()),
            can_poll: number("queue/io_poll") == Some(1),
            needs_stable_pages: disk.as_ref().is_none_or(Sysfs::needs_stable_pages),
        }
    }
}

impl OpenNamespace {
    fn limits(&self) -> Limits {
        let mut limits = self.namespace.limits();
        let max_transfer = self.namespace.data_bytes_within(self.kernel.max_transfer);
        limits.max_transfer = limits.max_transfer.min(max_transfer);
        limits.max_segments = self.kernel.max_segments;
        if self.namespace.scratch_bytes() > LIST_BYTES {
            // The array of `iovec`s must end where the metadata starts.
            let most = (LIST_BYTES / size_of::<libc::iovec>()) as u32;
            limits.max_segments = limits.max_segments.min(most);
        }
        limits.max_write_zeroes = limits.max_write_zeroes.min(self.kernel.max_write_zeroes);
        limits.max_discard = limits.max_discard.min(self.kernel.max_discard);
        // The kernel would copy segments that do not meet at a page boundary through a bounce
        // buffer, on a thread that may have exited by the time of completion. So the queue splits
        // the request there instead, which it can do only between blocks.
        limits.buffer_alignment = limits.request_alignment.min(PAGE_BYTES);
        limits.segment_boundary = PAGE_BYTES;
        limits
    }

    /// Finds the largest zone capacity, which only a zone report gives.
    fn scan_zone_capacity(&mut self) -> Result<()> {
        const REPORT_BYTES: usize = 64 << 10;
        let driver = NvmeRing::new(self.clone(), QueueOptions { depth: 1, polled: false })?;
        let mut queue = blkring_core::Queue::new(driver, heap_slots(1))?;
        let buffer = crate::memory::allocate(None, REPORT_BYTES)?.take(REPORT_BYTES)?;
        self.namespace.scan_zone_capacity(&mut queue, buffer).context("cannot report the zones")
    }
}

struct NvmeUring {
    device: OpenNamespace,
}

pub(super) fn parts_of(device: &Device) -> Option<(Arc<dyn AdminCommands>, Namespace)> {
    let backend = device.downcast::<NvmeUring>()?;
    Some((backend.device.controller.clone(), backend.device.namespace))
}

/// The quirks that concern commands. The kernel's driver sees to those of the controller itself.
fn command_quirks(uri: &Uri, device: fs::Dev) -> Result<Quirks> {
    let (on, off) = quirks::overrides(uri)?;
    let sysfs = Sysfs::new("char", device);
    let id = |name| u16::from_str_radix(sysfs.text(name)?.strip_prefix("0x")?, 16).ok();
    let ids = id("device/device/vendor").zip(id("device/device/device"));
    let listed = ids.map(|(vendor, device)| Quirks::of_pci_id(vendor, device)).unwrap_or_default();
    let identify = Quirks::IDENTIFY_CNS | Quirks::NO_NAMESPACE_DESCRIPTORS;
    Ok(((listed - off) | on) & (identify | Quirks::NO_WRITE_ZEROES | Quirks::STRIPE_SIZE))
}

fn not_a_namespace() -> Error {
    let message = "it is not the character device of an NVMe namespace, such as /dev/ng0n1";
    Error::new(ErrorKind::InvalidInput, message)
}

fn character_device(status: &fs::Stat) -> Result<fs::Dev> {
    let is_character_device = FileType::from_raw_mode(status.st_mode) == FileType::CharacterDevice;
    is_character_device.then_some(status.st_rdev).ok_or_else(not_a_namespace)
}

fn open_device(uri: &Uri) -> Result<OwnedFd> {
    if let Some(fd) = uri.fd()? {
        return Ok(fd);
    }
    character_device(&fs::stat(uri.path())?)?;
    let access = if uri.read_only()? { OFlags::RDONLY } else { OFlags::RDWR };
    // O_NONBLOCK keeps the open from blocking if the path names a terminal by mistake.
    let flags = access | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
    Ok(fs::open(uri.path(), flags, Mode::empty())?)
}

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let timeout_ms = match uri.get("timeout") {
        Some(_) => ioctl::timeout_ms(uri.timeout()?),
        None => 0,
    };
    let pins = uri.switch("pin")?.unwrap_or(true);
    let fd = open_device(uri)?;
    let number = character_device(&fs::fstat(&fd)?)?;
    let (kernel, quirks) = (KernelLimits::of(number), command_quirks(uri, number)?);
    let id = ioctl::namespace_id(&fd).map_err(|_| not_a_namespace())?;
    let flags = fs::fcntl_getfl(&fd)?;
    fs::fcntl_setfl(&fd, flags - OFlags::NONBLOCK)?;

    let controller = Arc::new(KernelController::new(fd, id, quirks)?);
    let read_only = !flags.intersects(OFlags::RDWR | OFlags::WRONLY);
    if uri.switch(ADMIN_ONLY)? == Some(true) {
        let (commands, nsid) = (controller, Some(id));
        return Ok(Arc::new(AdminOnlyBackend { driver: DRIVER, commands, nsid, read_only }));
    }
    io_uring::probe().context("io_uring is not available")?;

    let admin = &mut controller.admin_queue();
    let mut namespace = controller.formats.identify(|| Namespace::identify(admin, id))?;
    namespace.enable_typed_commands(admin)?;
    if read_only {
        namespace.set_read_only();
    }
    let buffers = RegisteredBuffers::new(PAGE_BYTES, pins);
    let mut device = OpenNamespace { controller, namespace, kernel, buffers, timeout_ms };
    if namespace.limits().zones.is_some() {
        device.scan_zone_capacity()?;
    }
    Ok(Arc::new(NvmeUring { device }))
}

impl Backend for NvmeUring {
    fn driver(&self) -> &'static str {
        DRIVER
    }

    fn limits(&self) -> Limits {
        self.device.limits()
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        Ok(Box::new(NvmeRing::new(self.device.clone(), options)?))
    }

    fn supports_poll_queues(&self) -> bool {
        self.device.kernel.can_poll
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        Some(self.device.buffers.clone())
    }

    fn needs_private_memory(&self) -> bool {
        self.device.kernel.needs_stable_pages
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        let KernelController { fd, nsid, quirks, identity, .. } = &*self.device.controller;
        vec![
            ("nsid", (*nsid).into()),
            ("model", identity.model().into()),
            ("serial", identity.serial().into()),
            ("firmware", identity.firmware().into()),
            ("fd", (fd.as_raw_fd() as u64).into()),
            quirks::property(*quirks),
        ]
    }
}
