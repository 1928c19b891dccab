//! What the process holds.

use std::fs;

/// Each measure's name, and how much it may grow: allocators keep caches, and threads linger. A
/// device's rings hold on to its first region, so it has one more once that is used up.
const MEASURES: [(&str, u64); 5] = [
    ("descriptors", 2),
    ("threads", 2),
    ("mappings", 12),
    ("heap KiB", 256),
    ("resident KiB", 2048),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Usage([u64; MEASURES.len()]);

impl Usage {
    pub(crate) const MAX: Self = Self([u64::MAX; _]);

    pub(crate) fn now() -> Self {
        // SAFETY: it gives the kernel only pages that are free, which would count as resident.
        unsafe { libc::malloc_trim(0) };
        let entries = |directory| fs::read_dir(directory).unwrap().count();
        let text = |path| fs::read_to_string(path).unwrap();
        // Memory that is shared with a device fills slowly, and counts among the mappings.
        let status = text("/proc/self/status");
        let resident = status.split_whitespace().skip_while(|word| *word != "RssAnon:").nth(1);
        // SAFETY: it only reads the allocator's counters.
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

    /// The lower of each measure. A leak raises that, and what is only freed late does not.
    pub(crate) fn min(self, other: Self) -> Self {
        Self(std::array::from_fn(|index| self.0[index].min(other.0[index])))
    }

    pub(crate) fn beside(&self, later: &Self) -> String {
        let change =
            |index: usize| format!("{} {} -> {}", MEASURES[index].0, self.0[index], later.0[index]);
        (0..MEASURES.len()).map(change).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn assert_flat_until(&self, later: &Self) {
        for (index, (name, slack)) in MEASURES.into_iter().enumerate() {
            assert!(later.0[index] <= self.0[index] + slack, "{name} grew: {}", self.beside(later));
        }
    }
}
