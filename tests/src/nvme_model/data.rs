//! Follows a command's PRPs or SGL, as strictly as the specification allows.

use blkring_drivers::nvme::spec::{Command, DataPointer, Status};

use super::Controller;
use super::memory::Unmapped;

/// Why a command failed.
pub(super) enum Failure {
    /// For a reason that a correct driver may meet.
    Status(Status),
    /// Because the driver broke a rule.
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

/// Fails the command with `status`, and blames the driver, unless `rule` was kept.
pub(super) fn require(kept: bool, status: Status, rule: &str) -> Result<(), Failure> {
    if kept {
        return Ok(());
    }
    Err(Failure::Violation(status, rule.into()))
}

/// DMA addresses and lengths.
type Pieces = Vec<(u64, usize)>;

impl Controller {
    pub(super) fn send_data(&mut self, command: &Command, mut data: &[u8]) -> Result<(), Failure> {
        for (address, len) in self.pieces(command, data.len())? {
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
        let pieces = self.pieces(command, len)?;
        let mut data = vec![0; len];
        let mut done = 0;
        for (address, len) in pieces {
            self.memory.read(address, &mut data[done..][..len])?;
            done += len;
        }
        Ok(data)
    }

    /// Whether `len` bytes keep to a limit given as a power of two of the smallest page.
    pub(super) fn fits(&self, len: usize, limit: u8) -> bool {
        limit == 0 || limit > 32 || len <= 4096 << (self.config.mpsmin + limit)
    }

    fn pieces(&mut self, command: &Command, len: usize) -> Result<Pieces, Failure> {
        let fits = self.fits(len, self.config.mdts);
        require(fits, Status::INVALID_FIELD, "transfer above MDTS")?;
        if command.flags & Command::SGL == 0 {
            self.prp_pieces(command.dptr, len)
        } else {
            self.sgl_pieces(command.dptr, len)
        }
    }

    fn prp_pieces(&mut self, dptr: DataPointer, len: usize) -> Result<Pieces, Failure> {
        let page = self.page_bytes() as u64;
        let aligned = |address: u64, to| {
            require(address.is_multiple_of(to), Status::PRP_OFFSET_INVALID, "misaligned PRP")
        };
        let (first, mut next) = (dptr.0.get(), dptr.1.get());
        aligned(first, 4)?;
        let mut pieces = vec![(first, len.min((page - first % page) as usize))];
        let mut left = len - pieces[0].1;
        let is_list = left > page as usize;
        self.seen.prp_lists += u64::from(is_list);
        while left > 0 {
            let mut entry = next;
            if is_list {
                aligned(next, 8)?;
                entry = self.memory.get(next)?;
                next += 8;
            }
            aligned(entry, page)?;
            if is_list && next.is_multiple_of(page) && left > page as usize {
                // The last entry in a page leads to the next list.
                next = entry;
                continue;
            }
            let len = left.min(page as usize);
            pieces.push((entry, len));
            left -= len;
        }
        Ok(pieces)
    }

    fn sgl_pieces(&mut self, dptr: DataPointer, len: usize) -> Result<Pieces, Failure> {
        require(self.config.sgls, Status::INVALID_FIELD, "SGLs were not offered")?;
        self.seen.sgls += 1;
        let kind = |descriptor: &DataPointer| (descriptor.1.get() >> 56) as u8;
        let piece =
            |descriptor: &DataPointer| (descriptor.0.get(), descriptor.1.get() as u32 as usize);
        let mut descriptors = vec![dptr];
        if kind(&dptr) == DataPointer::LAST_SEGMENT {
            let (list, list_bytes) = piece(&dptr);
            let entries = (list..list + list_bytes as u64).step_by(size_of::<DataPointer>());
            descriptors = entries.map(|at| self.memory.get(at)).collect::<Result<_, _>>()?;
        }
        let all_data = descriptors.iter().all(|each| kind(each) == DataPointer::DATA_BLOCK);
        require(all_data, Status::INVALID_FIELD, "unknown SGL descriptor")?;
        let pieces: Pieces = descriptors.iter().map(piece).collect();
        let aligned = pieces.iter().all(|&(at, len)| (at as usize | len).is_multiple_of(4));
        require(aligned, Status::INVALID_FIELD, "SGL data is not dword-aligned")?;
        let total: usize = pieces.iter().map(|piece| piece.1).sum();
        require(total == len, Status::SGL_LENGTH_INVALID, "SGL of the wrong length")?;
        Ok(pieces)
    }
}
