//! From requests to NVMe commands. Nothing here knows how commands travel, so the command id and
//! the data pointer are left to the caller.

use core::mem::offset_of;
use core::ptr;

use blkring_core::driver::Job;
use blkring_core::zone::ZoneAction;
use blkring_core::{Buffer, Error, ErrorKind, Flags, Op, Request};

use super::Namespace;
use super::spec::{Command, DataPointer, DsmRange, io, zns};

// Shared with the backend that sends these commands through the Linux driver.
#[doc(hidden)]
impl Namespace {
    /// The command for a read, a write or an append; `None` for anything else.
    #[inline(always)]
    pub fn encode_transfer(&self, request: blkring_core::Command) -> Option<Command> {
        // One load, where a match on the opcodes themselves becomes three shifts and moves.
        const OPCODES: [u8; 3] = [io::READ, io::WRITE, io::ZONE_APPEND];
        let index = match request.op {
            Op::Read => 0,
            Op::Write => 1,
            Op::Append => 2,
            _ => return None,
        };
        Some(self.on_blocks(OPCODES[index], request, 0))
    }

    /// The command for any request that keeps the namespace's limits.
    ///
    /// The data of a discard is its [`discard_range`](Self::discard_range). The data of a zone
    /// report is `request.len` bytes, which must be room for at least two records; pass them to
    /// [`decode_zones`](Self::decode_zones) afterwards.
    ///
    /// # Errors
    /// If NVMe has no such command. For [`Op::Passthrough`], see [`passthrough_command`].
    pub fn encode(&self, request: blkring_core::Command) -> Result<Command, ErrorKind> {
        let zone_command = |opcode, cdw12: u32, cdw13: u32| Command {
            cdw12: cdw12.into(),
            cdw13: cdw13.into(),
            ..Command::new(opcode, self.id).with_lba(request.offset >> self.block_shift)
        };
        Ok(match request.op {
            Op::Flush => Command::new(io::FLUSH, self.id),
            Op::Discard => {
                Command::new(io::DATASET_MANAGEMENT, self.id).with_dwords(0, io::DEALLOCATE)
            }
            Op::WriteZeroes => {
                let unmap = self.zeroing_can_deallocate && !request.flags.contains(Flags::NO_UNMAP);
                self.on_blocks(io::WRITE_ZEROES, request, if unmap { io::DEAC } else { 0 })
            }
            Op::Zone(action) => zone_command(io::ZONE_SEND, 0, action_code(action)),
            Op::AllZones(action) => {
                zone_command(io::ZONE_SEND, 0, action_code(action) | zns::action::SELECT_ALL)
            }
            Op::ZoneReport => {
                let dwords_z = ((request.len / 4) as u32).wrapping_sub(1);
                zone_command(io::ZONE_RECEIVE, dwords_z, zns::PARTIAL_REPORT)
            }
            _ => self.encode_transfer(request).ok_or(ErrorKind::Unsupported)?,
        })
    }

    /// The data of a discard.
    pub fn discard_range(&self, request: blkring_core::Command) -> DsmRange {
        DsmRange {
            attributes: 0.into(),
            blocks: ((request.len >> self.block_shift) as u32).into(),
            lba: (request.offset >> self.block_shift).into(),
        }
    }

    #[inline(always)]
    fn on_blocks(&self, opcode: u8, request: blkring_core::Command, options: u32) -> Command {
        let lba = request.offset >> self.block_shift;
        let mut cdw12 = (request.len >> self.block_shift).wrapping_sub(1) | u64::from(options);
        if request.flags.contains(Flags::FUA) {
            core::hint::cold_path();
            cdw12 |= u64::from(io::FUA);
        }
        let mut command = Command::new(opcode, self.id).with_lba(lba);
        command.set_two_dwords(offset_of!(Command, cdw12), cdw12);
        command
    }
}

fn action_code(action: ZoneAction) -> u32 {
    match action {
        ZoneAction::Open => zns::action::OPEN,
        ZoneAction::Close => zns::action::CLOSE,
        ZoneAction::Finish => zns::action::FINISH,
        ZoneAction::Reset => zns::action::RESET,
    }
}

/// A request that sends `command` as it is, but for its id and its data pointer, which describes
/// all of `data`. The completion's result holds dwords 0 and 1.
///
/// # Safety
/// The request goes to an NVMe queue. `command` stays valid and unchanged until the request
/// completes. It makes the controller touch no memory but `data`.
pub unsafe fn passthrough(command: *const Command, data: Option<Buffer>) -> Request {
    // SAFETY: the caller's promise.
    unsafe { Request::passthrough([command.expose_provenance() as u64, 0], data) }
}

/// The command that was given to [`passthrough`], without its flags and its data pointer.
///
/// # Errors
/// If the job's data is longer than `max_transfer` or is not made of aligned dwords. The layers
/// above check only its domain.
///
/// # Safety
/// `job` is an [`Op::Passthrough`] on an NVMe queue.
#[doc(hidden)]
pub unsafe fn passthrough_command(job: &Job<'_>, max_transfer: u32) -> Result<Command, Error> {
    for segment in job.segments() {
        if segment.len() > max_transfer as usize {
            return Err(Error::new(ErrorKind::TooLarge, &"a raw command cannot be split"));
        }
        if !(segment.as_ptr().addr() | segment.len()).is_multiple_of(size_of::<u32>()) {
            return Err(ErrorKind::Misaligned.into());
        }
    }
    // SAFETY: the caller of `passthrough` keeps the command valid while the job is in flight.
    let command = unsafe { *ptr::with_exposed_provenance(job.command().offset as usize) };
    Ok(Command { flags: 0, dptr: DataPointer::default(), ..command })
}
