//! The `file:` backend, for regular files and the kernel's block devices.
//!
//! With io_uring, reads and writes go through a ring, and worker threads make blocking system
//! calls for the other commands. Without it, the fallback makes blocking calls for every
//! command in `poll`, or on worker threads if there is a time-out. All use [`OpenFile::execute`] for those calls.

mod blocking;
mod extents;
mod fallback;
mod file_system;
mod flush;
mod geometry;
mod ioctl;
mod open;
#[cfg(feature = "io-uring")]
mod shared;
mod space;
mod threaded;
mod timeouts;
#[cfg(feature = "io-uring")]
mod uring;
mod worker_pool;
mod workers;
mod zoned_write;
mod zones;

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Once};
use std::time::Duration;

use extents::DataRun;
use flush::Flusher;
use geometry::Geometry;
use rustix::io::Errno;

use crate::backend::{Backend, Channel, QueueOptions};
use crate::memory::Mapper;
#[cfg(feature = "io-uring")]
use crate::memory::io_uring::RegisteredBuffers;
use crate::sys::os_error;
use crate::{Limits, RequestError, Result, Uri, Value};

/// The URI keys of this backend.
pub(crate) const KEYS: &[&str] = &["direct", "can-grow", "io-uring", "pin", "timeout"];

/// An open file or block device.
struct OpenFile {
    fd: OwnedFd,
    geometry: Geometry,
    /// How long a command may take, if the URI sets a limit.
    timeout: Option<Duration>,
    /// The size in bytes that the kernel last reported.
    last_size: AtomicU64,
    flusher: Flusher,
    last_data_run: Mutex<DataRun>,
    discard_warning: Once,
}

impl OpenFile {
    fn new(fd: OwnedFd, geometry: Geometry, timeout: Option<Duration>) -> Self {
        Self {
            flusher: Flusher::new(&fd, geometry.limits.read_only),
            last_size: geometry.limits.capacity.into(),
            fd,
            geometry,
            timeout,
            last_data_run: Mutex::default(),
            discard_warning: Once::new(),
        }
    }

    fn size(&self) -> Result<u64, RequestError> {
        let size = geometry::size(&self.fd, self.geometry.is_block_device).map_err(os_error)?;
        self.last_size.store(size, Relaxed);
        Ok(size)
    }

    fn limits(&self) -> Limits {
        self.limits_with(self.size().unwrap_or(self.geometry.limits.capacity))
    }

    fn limits_with(&self, capacity: u64) -> Limits {
        let mut limits = self.geometry.limits;
        limits.capacity = capacity;
        limits
    }
}

/// How a device's requests reach the kernel.
enum Engine {
    #[cfg(feature = "io-uring")]
    IoUring(Arc<RegisteredBuffers>),
    Fallback {
        reason: String,
    },
}

impl Engine {
    #[cfg_attr(not(feature = "io-uring"), expect(unused_variables))]
    fn choose(uri: &Uri, limits: &Limits) -> Result<Self> {
        let (wants_io_uring, pins) = (uri.switch("io-uring")?, uri.switch("pin")?.unwrap_or(true));
        if wants_io_uring == Some(false) {
            return Ok(Self::Fallback { reason: "io-uring=off was given".into() });
        }
        #[cfg(feature = "io-uring")]
        let error = match crate::sys::io_uring::probe() {
            // A shortage of memory may be temporary, and each queue falls back by itself if it
            // cannot get a ring.
            Ok(()) | Err(Errno::NOMEM) => {
                return Ok(Self::IoUring(RegisteredBuffers::new(limits.buffer_alignment, pins)));
            }
            Err(errno) => crate::Error::from(errno).context("io_uring is not available"),
        };
        #[cfg(not(feature = "io-uring"))]
        let error = crate::Error::from(Errno::NOSYS).context("this build has no io_uring");
        if wants_io_uring == Some(true) {
            Err(error)
        } else {
            Ok(Self::Fallback { reason: error.to_string() })
        }
    }
}

struct FileBackend {
    file: Arc<OpenFile>,
    engine: Engine,
}

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let file = Arc::new(open::from_uri(uri)?);
    Ok(Arc::new(FileBackend { engine: Engine::choose(uri, &file.geometry.limits)?, file }))
}

impl Backend for FileBackend {
    fn driver(&self) -> &'static str {
        if matches!(self.engine, Engine::Fallback { .. }) { "pread" } else { "io_uring" }
    }

    fn limits(&self) -> Limits {
        self.file.limits()
    }

    fn cached_limits(&self) -> Limits {
        self.file.limits_with(self.file.last_size.load(Relaxed))
    }

    fn has_cheap_queues(&self) -> bool {
        true
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        #[cfg(feature = "io-uring")]
        if let Engine::IoUring(buffers) = &self.engine {
            match uring::UringChannel::new(self.file.clone(), options, buffers) {
                Ok(channel) => return Ok(Box::new(channel)),
                // Rings count against a memlock limit that all of the user's processes share.
                Err(error) if error.kind() == crate::ErrorKind::OutOfMemory => {
                    log::warn!("this queue uses pread and pwrite: {error}; raise `ulimit -l`");
                }
                Err(error) => return Err(error),
            }
        }
        if let Some(timeout) = self.file.timeout {
            let channel = threaded::ThreadedChannel::new(self.file.clone(), options.depth, timeout);
            return Ok(Box::new(channel?));
        }
        Ok(Box::new(fallback::Fallback::new(self.file.clone())))
    }

    #[cfg(feature = "io-uring")]
    fn channel_in_set(
        self: Arc<Self>,
        options: QueueOptions,
        member: crate::backend::SetMember<'_>,
    ) -> Result<Box<dyn Channel>> {
        if matches!(self.engine, Engine::Fallback { .. }) {
            return self.channel(options);
        }
        match shared::channel(self.file.clone(), options.depth, member) {
            Err(error) if error.kind() == crate::ErrorKind::OutOfMemory => self.channel(options),
            outcome => outcome,
        }
    }

    fn supports_poll_queues(&self) -> bool {
        self.file.geometry.can_poll && !matches!(self.engine, Engine::Fallback { .. })
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        match &self.engine {
            #[cfg(feature = "io-uring")]
            Engine::IoUring(buffers) => Some(buffers.clone()),
            Engine::Fallback { .. } => None,
        }
    }

    fn needs_private_memory(&self) -> bool {
        self.file.geometry.needs_stable_pages || self.file.geometry.zoned_write.is_some()
    }

    fn open_buffered(&self) -> Option<Result<std::fs::File>> {
        let geometry = &self.file.geometry;
        (geometry.is_direct && !geometry.is_block_device).then(|| open::buffered(&self.file.fd))
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        let geometry = &self.file.geometry;
        let mut properties = vec![
            ("direct", geometry.is_direct.into()),
            ("block-device", geometry.is_block_device.into()),
            ("discard-alignment-offset", geometry.discard_offset_bytes.into()),
            ("fd", (self.file.fd.as_raw_fd() as u64).into()),
        ];
        match &self.engine {
            #[cfg(feature = "io-uring")]
            Engine::IoUring(_) => {}
            Engine::Fallback { reason } => properties.push(("fallback", reason.as_str().into())),
        }
        properties
    }
}
