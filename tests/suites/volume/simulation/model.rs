//! The reference model: the values that each sector of each volume may hold. It knows nothing of
//! clusters, maps or commits.
//!
//! Every sector write stores a unique token, and zeros are token 0. Time is a logical clock.

use std::collections::BTreeMap;
use std::ops::Range;

pub(crate) const SECTOR_BYTES: usize = 512;
const NEVER: u64 = u64::MAX;

/// A volume's name and, for a snapshot, the snapshot's name.
pub(crate) type Name = (String, Option<String>);
pub(crate) type Model = BTreeMap<Name, Image>;

#[derive(Clone, Copy, Debug)]
struct Version {
    sector: usize,
    token: u64,
    /// When the request that stores it was submitted, which also identifies that request.
    began: u64,
    ended: u64,
    /// When the first write that began after this one had ended completed successfully.
    replaced: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Image {
    pub(crate) size_bytes: u64,
    /// The time of creation, which orders snapshots.
    pub(crate) created: u64,
    /// All writes that had completed by then are durable.
    pub(crate) flushed: u64,
    versions: Vec<Version>,
}

impl Image {
    pub(crate) fn zeros(sectors: usize, size_bytes: u64, now: u64) -> Self {
        let zero = |sector| Version { sector, token: 0, began: 0, ended: 0, replaced: NEVER };
        Self { size_bytes, created: now, flushed: now, versions: (0..sectors).map(zero).collect() }
    }

    /// A snapshot or clone. It has the writes that had completed at `now`, and may have those that
    /// were in flight.
    pub(crate) fn copy(&self, now: u64) -> Self {
        let current = self.versions.iter().filter(|version| version.replaced == NEVER);
        let versions =
            current.map(|version| Version { began: now, ended: now, ..*version }).collect();
        Self { size_bytes: self.size_bytes, created: now, flushed: now, versions }
    }

    pub(crate) fn roll_back(&mut self, snapshot: &Self, now: u64) {
        self.replace(0..usize::MAX, now, now);
        self.versions.extend(snapshot.copy(now).versions);
        (self.size_bytes, self.flushed) = (snapshot.size_bytes, now);
    }

    pub(crate) fn begin_write(
        &mut self,
        sectors: Range<usize>,
        token: impl Fn(usize) -> u64,
        now: u64,
    ) {
        let version = |sector| Version {
            sector,
            token: token(sector),
            began: now,
            ended: NEVER,
            replaced: NEVER,
        };
        self.versions.extend(sectors.map(version));
    }

    /// A write that failed, or a discard, may have changed any of its sectors or none.
    pub(crate) fn end_write(
        &mut self,
        sectors: Range<usize>,
        began: u64,
        now: u64,
        is_certain: bool,
    ) {
        self.versions
            .iter_mut()
            .filter(|version| version.began == began)
            .for_each(|version| version.ended = now);
        if is_certain {
            self.replace(sectors, began, now);
        }
    }

    fn replace(&mut self, sectors: Range<usize>, began: u64, now: u64) {
        for version in &mut self.versions {
            if sectors.contains(&version.sector) && version.ended < began {
                version.replaced = version.replaced.min(now);
            }
        }
    }

    /// Checks `tokens`, read from sector `first` on. Each must be a version of its sector that had
    /// not been replaced at the time `since`.
    pub(crate) fn check(&self, first: usize, tokens: &[u64], since: u64) -> Result<(), String> {
        let mut allowed = vec![false; tokens.len()];
        for version in self.versions.iter().filter(|version| version.replaced > since) {
            let position = version.sector.wrapping_sub(first);
            if tokens.get(position) == Some(&version.token) {
                allowed[position] = true;
            }
        }
        let Some(wrong) = allowed.iter().position(|allowed| !allowed) else { return Ok(()) };
        let history: Vec<_> =
            self.versions.iter().filter(|version| version.sector == first + wrong).collect();
        Err(format!(
            "found token {}, which was not current from time {since} on: {history:?}",
            tokens[wrong]
        ))
    }

    /// Records that the first sectors durably hold `tokens`, and that no write is in flight.
    pub(crate) fn set_known(&mut self, tokens: &[u64]) {
        let flushed = self.flushed;
        self.versions
            .retain(|version| version.sector >= tokens.len() && version.replaced > flushed);
        let unseen = self.versions.iter().map(|version| (version.sector, version.token));
        let all = tokens.iter().copied().enumerate().chain(unseen);
        self.versions = all
            .map(|(sector, token)| Version { sector, token, began: 0, ended: 0, replaced: NEVER })
            .collect();
    }
}

pub(crate) fn fill(sector: &mut [u8], token: u64) {
    sector.as_chunks_mut().0.fill(token.to_le_bytes());
}

/// The token of each sector. A sector with mixed contents gives a token that is never written.
pub(crate) fn tokens(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.chunks(SECTOR_BYTES).map(|sector| match sector[8..] == sector[..SECTOR_BYTES - 8] {
        true => u64::from_le_bytes(sector[..8].try_into().unwrap()),
        false => u64::MAX,
    })
}

/// The parts of a volume that the simulation uses: a few clusters at the start, and a few across
/// each boundary at which a map gains a level. The model numbers their sectors without gaps.
#[derive(Clone, Copy)]
pub(crate) struct Windows {
    pub(crate) cluster_sectors: usize,
}

impl Windows {
    const FIRST_CLUSTERS: [u64; 3] = [0, 1024 - 2, (1024 << 8) - 2];

    pub(crate) fn window_sectors(self) -> usize {
        4 * self.cluster_sectors
    }

    pub(crate) fn sectors(self) -> usize {
        Self::FIRST_CLUSTERS.len() * self.window_sectors()
    }

    pub(crate) fn offset(self, sector: usize) -> u64 {
        let first =
            Self::FIRST_CLUSTERS[sector / self.window_sectors()] * self.cluster_sectors as u64;
        (first + (sector % self.window_sectors()) as u64) * SECTOR_BYTES as u64
    }

    /// The offset just after the first `sectors`.
    pub(crate) fn end(self, sectors: usize) -> u64 {
        self.offset(sectors - 1) + SECTOR_BYTES as u64
    }

    pub(crate) fn sectors_below(self, size_bytes: u64) -> usize {
        (0..self.sectors()).take_while(|&sector| self.offset(sector) < size_bytes).count()
    }
}
