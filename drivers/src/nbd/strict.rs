//! Client-side validation of requests, equivalent to libnbd's strict mode.

use bitflags::bitflags;
use blkring_core::Error;

use super::wire::{CommandFlags, CommandType};
use super::{Export, MAX_PAYLOAD_BYTES, Request};

// Linux errno values. Each check fails with the one that libnbd uses for it.
const EPERM: i32 = 1;
const EINVAL: i32 = 22;
const ENOSPC: i32 = 28;
const ERANGE: i32 = 34;
const ENOTSUP: i32 = 95;

bitflags! {
    /// The checks to make before a request is sent. The values are those of libnbd.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Strict: u32 {
        /// The server supports the command and its flags, and a command that modifies data is not
        /// sent to a read-only export.
        const COMMANDS = 1 << 0;
        /// Each flag is valid for the command.
        const FLAGS = 1 << 1;
        /// The range lies within the export.
        const BOUNDS = 1 << 2;
        /// The range is not empty.
        const ZERO_SIZE = 1 << 3;
        /// The range is aligned to the server's minimum block size.
        const ALIGN = 1 << 4;
        /// A write is no larger than the server's maximum payload.
        const PAYLOAD = 1 << 5;
        /// `PAYLOAD_LEN`, which the client sets by itself, is ignored on a write.
        const AUTO_FLAG = 1 << 6;
    }
}

/// Fails with `message` and `errno` unless `holds` is true.
fn require(holds: bool, errno: i32, message: &'static &'static str) -> Result<(), Error> {
    if holds {
        return Ok(());
    }
    let error = Error::from_errno(errno);
    let explained = Error::new(error.kind(), message);
    Err(error.status().map_or(explained, |status| explained.with_status(status)))
}

impl Strict {
    /// Applies these checks to a request for `export`, and returns the request to send.
    ///
    /// # Errors
    /// An enabled check fails, or the request is too long to be sent, which is always checked. The
    /// error has the errno that libnbd uses.
    pub fn check(self, export: &Export, mut request: Request) -> Result<Request, Error> {
        if self.contains(Self::AUTO_FLAG) && request.command == CommandType::WRITE {
            request.flags.remove(CommandFlags::PAYLOAD_LEN);
        }
        if self.contains(Self::FLAGS) {
            let are_valid = valid_flags(request.command).contains(request.flags);
            require(are_valid, EINVAL, &"a flag does not apply to this command")?;
        }
        if self.contains(Self::COMMANDS) {
            check_command(export, request.command)?;
            check_flags(export, request.flags & valid_flags(request.command))?;
        }
        if request.command != CommandType::FLUSH {
            self.check_range(export, &request)?;
            self.check_length(export, &request)?;
        }
        Ok(request)
    }

    fn check_range(self, export: &Export, request: &Request) -> Result<(), Error> {
        let Request { command, offset, length, .. } = *request;
        if self.contains(Self::ZERO_SIZE) {
            require(length > 0, EINVAL, &"the count is 0")?;
        }
        if self.contains(Self::BOUNDS) {
            let writes = matches!(command, CommandType::WRITE | CommandType::WRITE_ZEROES);
            let in_bounds = offset.checked_add(length).is_some_and(|end| end <= export.size_bytes);
            let errno = if writes { ENOSPC } else { EINVAL };
            require(in_bounds, errno, &"the request reaches beyond the end of the export")?;
        }
        if self.contains(Self::ALIGN) {
            let aligned = (offset | length) & u64::from(export.alignment_bytes() - 1) == 0;
            require(aligned, EINVAL, &"the request is not aligned to the minimum block size")?;
        }
        Ok(())
    }

    fn check_length(self, export: &Export, request: &Request) -> Result<(), Error> {
        let (max, message) = match request.command {
            CommandType::WRITE if self.contains(Self::PAYLOAD) => {
                (export.max_payload_bytes().into(), &"the write exceeds the server's maximum")
            }
            CommandType::READ | CommandType::WRITE => {
                (MAX_PAYLOAD_BYTES.into(), &"a read or write cannot exceed 64 MiB")
            }
            _ => (export.framing.max_length(), &"a count of 4 GiB or more needs extended headers"),
        };
        require(request.length <= max, ERANGE, message)
    }
}

fn valid_flags(command: CommandType) -> CommandFlags {
    match command {
        CommandType::WRITE | CommandType::TRIM => CommandFlags::FUA,
        CommandType::WRITE_ZEROES => {
            CommandFlags::FUA | CommandFlags::NO_HOLE | CommandFlags::FAST_ZERO
        }
        CommandType::BLOCK_STATUS => CommandFlags::REQ_ONE,
        _ => CommandFlags::empty(),
    }
}

fn check_command(export: &Export, command: CommandType) -> Result<(), Error> {
    let (supported, errno, message) = match command {
        CommandType::FLUSH => (export.can_flush(), EINVAL, &"the server cannot flush"),
        CommandType::TRIM => (export.can_trim(), EINVAL, &"the server cannot trim"),
        CommandType::CACHE => (export.can_cache(), EINVAL, &"the server cannot cache"),
        CommandType::WRITE_ZEROES => (export.can_zero(), EINVAL, &"the server cannot write zeroes"),
        CommandType::BLOCK_STATUS => {
            (export.context_mask() != 0, ENOTSUP, &"no metadata context was negotiated")
        }
        _ => (true, 0, &""),
    };
    require(supported, errno, message)?;
    require(!(command.modifies() && export.is_read_only()), EPERM, &"the export is read-only")
}

fn check_flags(export: &Export, flags: CommandFlags) -> Result<(), Error> {
    let fua = export.can_fua() || !flags.contains(CommandFlags::FUA);
    require(fua, EINVAL, &"the server does not support the FUA flag")?;
    let fast = export.can_fast_zero() || !flags.contains(CommandFlags::FAST_ZERO);
    require(fast, EINVAL, &"the server does not support the FAST_ZERO flag")
}
