//! Walks a command's PRPs or SGL, and checks them as strictly as the specification allows.

use blkring_drivers::nvme::spec::{Command, DataPointer, Status};

use super::Controller;
use super::memory::Unmapped;

/// Why a command failed.
pub(super) enum Failure {
    /// An error status that a correct driver can also get.
    Status(Status),
    /// The driver violated the specification.
    Violation(Status, String),
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::Status(status)
    }
}

impl From<Unmapped> for Failure {
    fn from(Unmapped(address): Unmapped) -> Self {
        let what = format!("DMA to unmapped address {address:#x}");
        Self::Violation(Status::DATA_TRANSFER_ERROR, what)
    }
}

/// Unless `condition` holds, fails the command with `status` and records `rule` as a violation.
pub(super) fn require(condition: bool, status: Status, rule: &str) -> Result<(), Failure> {
    if condition {
        return Ok(());
    }
    Err(Failure::Violation(status, rule.into()))
}

/// DMA addresses and lengths.
type DmaRanges = Vec<(u64, usize)>;

impl Controller {
    pub(super) fn send_data(&mut self, command: &Command, mut data: &[u8]) -> Result<(), Failure> {
        for (address, len) in self.dma_ranges(command, data.len())? {
            self.memory.write(address, &data[..len])?;
            data = &data[len..];
        }
        Ok(())
    }

    pub(super) fn receive_data(
        &mut self,
        command: &Command,
        len: usize,
    ) -> Result<Vec<u8>, Failure> {
        let ranges = self.dma_ranges(command, len)?;
        let mut data = vec![0; len];
        let mut done = 0;
        for (address, len) in ranges {
            self.memory.read(address, &mut data[done..][..len])?;
            done += len;
        }
        Ok(data)
    }

    /// Whether `len` bytes are within a limit that is encoded as MDTS is.
    pub(super) fn fits(&self, len: usize, limit: u8) -> bool {
        limit == 0 || limit > 32 || len <= 4096 << (self.config.mpsmin + limit)
    }

    fn dma_ranges(&mut self, command: &Command, len: usize) -> Result<DmaRanges, Failure> {
        let fits = self.fits(len, self.config.mdts);
        require(fits, Status::INVALID_FIELD, "transfer above MDTS")?;
        if command.flags & Command::SGL == 0 {
            self.prp_ranges(command.dptr, len)
        } else {
            self.sgl_ranges(command.dptr, len)
        }
    }

    fn prp_ranges(&mut self, dptr: DataPointer, len: usize) -> Result<DmaRanges, Failure> {
        let page = self.page_bytes() as u64;
        let aligned = |address: u64, to| {
            require(address.is_multiple_of(to), Status::PRP_OFFSET_INVALID, "misaligned PRP")
        };
        let (first, mut next) = (dptr.0.get(), dptr.1.get());
        aligned(first, 4)?;
        let mut ranges = vec![(first, len.min((page - first % page) as usize))];
        let mut left = len - ranges[0].1;
        let is_list = left > page as usize;
        self.stats.prp_lists += u64::from(is_list);
        while left > 0 {
            let mut entry = next;
            if is_list {
                aligned(next, 8)?;
                entry = self.memory.get(next)?;
                next += 8;
            }
            aligned(entry, page)?;
            if is_list && next.is_multiple_of(page) && left > page as usize {
                // The last entry in a page points to the next PRP list.
                next = entry;
                continue;
            }
            let len = left.min(page as usize);
            ranges.push((entry, len));
            left -= len;
        }
        Ok(ranges)
    }

    fn sgl_ranges(&mut self, dptr: DataPointer, len: usize) -> Result<DmaRanges, Failure> {
        require(self.config.sgls, Status::INVALID_FIELD, "SGLs were not offered")?;
        self.stats.sgls += 1;
        let kind = |descriptor: &DataPointer| (descriptor.1.get() >> 56) as u8;
        let range =
            |descriptor: &DataPointer| (descriptor.0.get(), descriptor.1.get() as u32 as usize);
        let mut descriptors = vec![dptr];
        if kind(&dptr) == DataPointer::LAST_SEGMENT {
            let (list, list_bytes) = range(&dptr);
            let entries = (list..list + list_bytes as u64).step_by(size_of::<DataPointer>());
            descriptors = entries.map(|at| self.memory.get(at)).collect::<Result<_, _>>()?;
        }
        let all_data = descriptors.iter().all(|each| kind(each) == DataPointer::DATA_BLOCK);
        require(all_data, Status::INVALID_FIELD, "unknown SGL descriptor")?;
        let ranges: DmaRanges = descriptors.iter().map(range).collect();
        let aligned = ranges.iter().all(|&(at, len)| (at as usize | len).is_multiple_of(4));
        require(aligned, Status::INVALID_FIELD, "SGL data is not dword-aligned")?;
        let total: usize = ranges.iter().map(|range| range.1).sum();
        require(total == len, Status::SGL_LENGTH_INVALID, "SGL of the wrong length")?;
        Ok(ranges)
    }
}
