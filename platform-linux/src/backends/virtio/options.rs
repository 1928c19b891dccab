//! The keys of the three schemes.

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

/// Each queue that is set up costs a ring, and a backend that polls looks at them all.
const DEFAULT_QUEUES: u16 = 16;
/// With the header and the status, an indirect table of 128.
const MAX_SEGMENTS: u16 = 126;

pub(crate) struct Options {
    pub config: Config,
    pub(super) needs_packed: bool,
    pub(super) write_cache: Option<bool>,
}

impl Options {
    pub(crate) fn parse(uri: &Uri) -> Result<Self> {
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
}
