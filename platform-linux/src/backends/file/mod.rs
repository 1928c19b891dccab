//! `file:`, regular files and the kernel's block devices.
//!
//! [`Target`] carries out any command with blocking system calls. That is all the fallback does.
//! With io_uring, transfers and flushes go to the ring, and threads make the calls for the rest.

mod blocking;
mod fallback;
mod geometry;
mod ioctl;
mod open;
mod space;
#[cfg(feature = "io-uring")]
mod uring;
#[cfg(feature = "io-uring")]
mod workers;
mod zones;

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use geometry::Geometry;
use rustix::io::Errno;

use crate::backend::{Backend, Channel, QueueOptions};
use crate::memory::Mapper;
use crate::sys::os_error;
use crate::{Limits, RequestError, Result, Uri, Value};

/// The URI keys of this backend.
pub(crate) const KEYS: &[&str] = &["direct", "can-grow", "io-uring", "pin"];

/// An open file or block device.
struct Target {
    fd: OwnedFd,
    geometry: Geometry,
}

impl Target {
    fn size(&self) -> Result<u64, RequestError> {
        geometry::size(&self.fd, self.geometry.is_block_device).map_err(os_error)
    }

    fn limits(&self) -> Limits {
        let mut limits = self.geometry.limits;
        limits.capacity = self.size().unwrap_or(limits.capacity);
        limits
    }
}

/// What carries out the requests.
enum Engine {
    #[cfg(feature = "io-uring")]
    Ring(Arc<crate::sys::io_uring::Buffers>),
    Fallback {
        reason: String,
    },
}

impl Engine {
    #[cfg_attr(not(feature = "io-uring"), expect(unused_variables))]
    fn choose(uri: &Uri, limits: &Limits) -> Result<Self> {
        let (wanted, pins) = (uri.switch("io-uring")?, uri.switch("pin")?.unwrap_or(true));
        if wanted == Some(false) {
            return Ok(Self::Fallback { reason: "io-uring=off was given".into() });
        }
        #[cfg(feature = "io-uring")]
        let error = match crate::sys::io_uring::probe() {
            // A shortage of memory may pass, and each queue deals with it.
            Ok(()) | Err(Errno::NOMEM) => {
                return Ok(Self::Ring(crate::sys::io_uring::Buffers::new(
                    limits.buffer_alignment,
                    pins,
                )));
            }
            Err(errno) => crate::Error::from(errno).context("io_uring is not available"),
        };
        #[cfg(not(feature = "io-uring"))]
        let error = crate::Error::from(Errno::NOSYS).context("this build has no io_uring");
        if wanted == Some(true) {
            Err(error)
        } else {
            Ok(Self::Fallback { reason: error.to_string() })
        }
    }
}

struct File {
    target: Arc<Target>,
    engine: Engine,
}

pub(crate) fn open(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let target = Arc::new(open::target(uri)?);
    Ok(Arc::new(File { engine: Engine::choose(uri, &target.geometry.limits)?, target }))
}

impl Backend for File {
    fn driver(&self) -> &'static str {
        if matches!(self.engine, Engine::Fallback { .. }) { "pread" } else { "io_uring" }
    }

    fn limits(&self) -> Limits {
        self.target.limits()
    }

    #[cfg_attr(not(feature = "io-uring"), expect(unused_variables))]
    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        #[cfg(feature = "io-uring")]
        if let Engine::Ring(buffers) = &self.engine {
            match uring::RingChannel::new(self.target.clone(), options, buffers.clone()) {
                Ok(channel) => return Ok(Box::new(channel)),
                // Rings count against a memlock limit that all of the user's processes share.
                Err(error) if error.kind() == crate::ErrorKind::OutOfMemory => {
                    log::warn!("this queue uses pread and pwrite: {error}; raise `ulimit -l`");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Box::new(fallback::Fallback(self.target.clone())))
    }

    fn supports_poll_queues(&self) -> bool {
        self.target.geometry.can_poll && !matches!(self.engine, Engine::Fallback { .. })
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        match &self.engine {
            #[cfg(feature = "io-uring")]
            Engine::Ring(buffers) => Some(buffers.clone()),
            Engine::Fallback { .. } => None,
        }
    }

    fn properties(&self) -> Vec<(&'static str, Value)> {
        let geometry = &self.target.geometry;
        let mut all = vec![
            ("direct", geometry.is_direct.into()),
            ("block-device", geometry.is_block_device.into()),
            ("discard-alignment-offset", geometry.discard_offset.into()),
            ("fd", (self.target.fd.as_raw_fd() as u64).into()),
        ];
        match &self.engine {
            #[cfg(feature = "io-uring")]
            Engine::Ring(_) => {}
            Engine::Fallback { reason } => all.push(("fallback", reason.as_str().into())),
        }
        all
    }
}
