//! Parses the URI keys of the three virtio schemes.

use blkring_drivers::virtio::{Config, Features};

use crate::{Error, ErrorKind, Result, Uri};

/// `mem-slots` comes last, since only vhost-user has it.
pub(crate) const VHOST_USER_KEYS: &[&str] = &[
    "queues",
    "queue-size",
    "ring",
    "indirect",
    "event-idx",
    "write-cache",
    "timeout",
    "mem-slots",
];
#[cfg(any(feature = "virtio-pci", feature = "vhost-vdpa"))]
pub(crate) const KEYS: &[&str] = VHOST_USER_KEYS.split_last().expect("there are keys").1;

/// Each queue that is set up costs memory for a ring, and a polling backend has to poll every ring.
const DEFAULT_QUEUES: u16 = 16;
/// Together with the header and the status, this fills an indirect table of 128 descriptors.
const MAX_SEGMENTS: u16 = 126;

pub(super) struct Options {
    pub config: Config,
    pub needs_packed: bool,
    pub write_cache: Option<bool>,
}

impl Options {
    pub(super) fn parse(uri: &Uri) -> Result<Self> {
        let packed = uri.value("ring", |text| match text {
            "split" | "packed" => Ok(text == "packed"),
            _ => {
                Err(Error::new(ErrorKind::InvalidInput, format!("{text:?} is not split or packed")))
            }
        })?;
        let mut config = Config::default();
        config.queues = uri.number("queues")?.unwrap_or(DEFAULT_QUEUES);
        config.queue_size = uri.number("queue-size")?.unwrap_or(config.queue_size);
        config.max_segments = MAX_SEGMENTS;
        config.timeout = uri.timeout()?;
        config.features.set(Features::RING_PACKED, packed != Some(false));
        config.features.set(Features::INDIRECT_DESC, uri.switch("indirect")? != Some(false));
        config.features.set(Features::EVENT_IDX, uri.switch("event-idx")? != Some(false));
        config.check()?;
        Ok(Self {
            config,
            needs_packed: packed == Some(true),
            write_cache: uri.switch("write-cache")?,
        })
    }

    /// Adds the length of the time-out to a time-out error. The driver's own messages are static
    /// strings, and so cannot include it.
    pub(super) fn add_timeout_hint(&self, error: Error) -> Error {
        match error.kind() {
            ErrorKind::TimedOut => {
                error.hint(format_args!("the time-out is {:?}", self.config.timeout))
            }
            _ => error,
        }
    }
}
