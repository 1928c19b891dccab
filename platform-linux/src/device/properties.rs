//! A device's properties by name, for `blkring info` and for libblkio. The names are libblkio's.

use super::Device;
use crate::Domain;
use crate::backend::Value;

impl Device {
    /// Everything known about the device: the values of [`limits`](Self::limits),
    /// [`memory_rules`](Self::memory_rules) and the other accessors, then the backend's own.
    pub fn properties(&self) -> Vec<(&'static str, Value)> {
        let (limits, memory) = (self.limits(), self.memory_rules());
        let (zones, page) = (limits.zones, crate::sys::mmap::page_size() as u32);
        let mut all: Vec<(_, Value)> = vec![
            ("driver", self.driver().into()),
            ("capacity", limits.capacity.into()),
            ("read-only", limits.read_only.into()),
            ("can-grow", limits.can_grow.into()),
            ("request-alignment", limits.request_alignment.into()),
            ("optimal-io-alignment", limits.optimal_alignment.into()),
            ("optimal-io-size", limits.optimal_size.into()),
            ("buf-alignment", limits.buffer_alignment.into()),
            ("optimal-buf-alignment", limits.buffer_alignment.max(page).into()),
            ("max-transfer", limits.max_transfer.into()),
            ("max-segments", limits.max_segments.min(i32::MAX as u32).into()),
            ("max-segment-len", limits.max_segment_len.into()),
            ("flush-needed", limits.flush_needed.into()),
            ("supports-fua-natively", limits.native_fua.into()),
            ("max-write-zeroes-len", limits.max_write_zeroes.into()),
            ("max-discard-len", limits.max_discard.into()),
            ("discard-alignment", limits.discard_alignment.into()),
            ("discard-alignment-offset", 0u64.into()),
            ("max-queues", self.max_queues().into()),
            ("supports-poll-queues", self.supports_poll_queues().into()),
            ("needs-mem-regions", (limits.domain != Domain::HOST).into()),
            ("needs-mem-region-fd", memory.needs_fd.into()),
            ("may-pin-mem-regions", memory.pins.into()),
            ("mem-region-alignment", memory.alignment.into()),
            ("max-mem-regions", memory.max_mappings.into()),
            ("zoned", zones.map_or(0, |zones| 1 + u64::from(zones.host_managed)).into()),
        ];
        if let Some(zones) = zones {
            all.extend([
                ("zone_size", zones.size.into()),
                ("nr_zones", zones.count.into()),
                ("max_open_zones", zones.max_open.into()),
                ("max_active_zones", zones.max_active.into()),
                ("append_support", (zones.max_append != 0).into()),
                ("zone_append_max_bytes", zones.max_append.into()),
            ]);
        }
        for (name, value) in self.backend().properties() {
            match all.iter_mut().find(|(common, _)| *common == name) {
                Some((_, common)) => *common = value,
                None => all.push((name, value)),
            }
        }
        all
    }

    /// One of the [`properties`](Self::properties).
    pub fn property(&self, name: &str) -> Option<Value> {
        self.properties().into_iter().find(|(key, _)| *key == name).map(|(_, value)| value)
    }
}
