//! Measures the process's resource use.

#![allow(unsafe_code, reason = "calls glibc's `malloc_trim` and `mallinfo2`")]

use std::fs;

/// Each metric's name, and how much it may grow. Some slack is needed because allocators keep
/// caches and threads exit late. A device's rings also keep its first memory region alive, so it
/// has one more region once the first is full.
const METRICS: [(&str, u64); 5] = [
    ("descriptors", 2),
    ("threads", 2),
    ("mappings", 12),
    ("heap KiB", 256),
    ("resident KiB", 2048),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Usage([u64; METRICS.len()]);

impl Usage {
    pub(crate) const MAX: Self = Self([u64::MAX; _]);

    pub(crate) fn now() -> Self {
        // Free heap pages would count as resident, so return them to the kernel first.
        // SAFETY: `malloc_trim` is thread-safe, and releases only memory that is not allocated.
        unsafe { libc::malloc_trim(0) };
        let entries = |directory| fs::read_dir(directory).unwrap().count();
        let text = |path| fs::read_to_string(path).unwrap();
        // Only anonymous memory is counted. Memory that is shared with a device is faulted in
        // slowly, and a leak of it shows in the number of mappings.
        let status = text("/proc/self/status");
        let resident = status.split_whitespace().skip_while(|word| *word != "RssAnon:").nth(1);
        // SAFETY: `mallinfo2` takes no arguments, and only reads the allocator's counters.
        let heap = unsafe { libc::mallinfo2() };
        let figures = [
            entries("/proc/self/fd"),
            entries("/proc/self/task"),
            text("/proc/self/maps").lines().count(),
            (heap.uordblks + heap.hblkhd) >> 10,
            resident.unwrap().parse().unwrap(),
        ];
        Self(figures.map(|figure| figure as u64))
    }

    /// The minimum of each metric. A leak raises the minimum, but a resource that is freed late
    /// does not.
    pub(crate) fn min(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index].min(other.0[index])))
    }

    pub(crate) fn describe_change(&self, later: &Self) -> String {
        let change =
            |index: usize| format!("{} {} -> {}", METRICS[index].0, self.0[index], later.0[index]);
        (0..METRICS.len()).map(change).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn assert_no_growth(&self, later: &Self) {
        for (index, (name, slack)) in METRICS.into_iter().enumerate() {
            assert!(
                later.0[index] <= self.0[index] + slack,
                "{name} grew: {}",
                self.describe_change(later)
            );
        }
    }
}
