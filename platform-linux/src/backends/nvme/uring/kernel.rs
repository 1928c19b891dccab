//! `<linux/nvme_ioctl.h>`: how commands and their answers pass through the kernel.

use std::os::fd::{AsRawFd, OwnedFd};

use blkring_drivers::nvme::spec::{Command, Status};
use linux_raw_sys::ioctl::{NVME_IOCTL_ADMIN_CMD, NVME_IOCTL_ID};
use rustix::ioctl::opcode::read_write;

use crate::{Error, ErrorKind, RequestError};

pub(super) const URING_CMD: u8 = 46;
/// In an entry's flags: the data lies in a registered buffer.
pub(super) const URING_CMD_FIXED: u32 = 1;

/// Values for an entry's offset, whose first 32 bits name the operation.
pub(super) const IO: u64 = operation(0x80);
pub(super) const IO_VECTORED: u64 = operation(0x81);

const fn operation(number: u8) -> u64 {
    let code = read_write::<Passthrough>(b'N', number) as u64;
    if cfg!(target_endian = "big") { code << 32 } else { code }
}

/// `struct nvme_uring_cmd`, and `struct nvme_passthru_cmd` too.
#[repr(C)]
pub(super) struct Passthrough {
    opcode: u8,
    flags: u8,
    reserved: u16,
    nsid: u32,
    cdw2_and_3: [u32; 2],
    metadata: u64,
    address: u64,
    metadata_len: u32,
    /// In bytes, or in `iovec`s.
    len: u32,
    cdw10_to_15: [u32; 6],
    timeout_ms: u32,
    result: u32,
}

const _: () = assert!(size_of::<Passthrough>() == 72);

impl Passthrough {
    /// A `timeout_ms` of 0 leaves the time-out to the kernel.
    #[inline]
    pub(super) fn new(command: Command, (address, len): (u64, u32), timeout_ms: u32) -> Self {
        let Command { cdw10, cdw11, cdw12, cdw13, cdw14, cdw15, .. } = command;
        Self {
            opcode: command.opcode,
            flags: 0,
            reserved: 0,
            nsid: command.nsid.get(),
            cdw2_and_3: [command.cdw2.get(), command.cdw3.get()],
            metadata: 0,
            address,
            metadata_len: 0,
            len,
            cdw10_to_15: [cdw10, cdw11, cdw12, cdw13, cdw14, cdw15].map(|dword| dword.get()),
            timeout_ms,
            result: 0,
        }
    }
}

/// The kernel's answer: a negative errno, or the controller's status.
pub(super) fn check(answer: i32) -> Result<(), RequestError> {
    const GIVEN_UP: RequestError = RequestError::new(
        ErrorKind::TimedOut,
        &"the kernel gave the command up, after a time-out or a reset",
    );
    match u16::try_from(answer).map(Status::from_field) {
        // The kernel aborts a command only when it is late.
        Ok(status @ Status::ABORT_REQUESTED) => {
            Err(GIVEN_UP.with_status(crate::Status::Nvme(status.0)))
        }
        Ok(status) => status.check(),
        Err(_) if answer == -libc::EINTR => Err(GIVEN_UP),
        Err(_) => Err(RequestError::from_errno(answer.saturating_neg())),
    }
}

fn answer(returned: i32) -> Result<i32, RequestError> {
    if returned < 0 {
        Err(Error::from(std::io::Error::last_os_error()).into())
    } else {
        Ok(returned)
    }
}

pub(super) fn namespace_id(fd: &OwnedFd) -> Result<u32, RequestError> {
    // SAFETY: the ioctl takes no argument.
    answer(unsafe { libc::ioctl(fd.as_raw_fd(), NVME_IOCTL_ID as _, 0) }).map(|id| id as u32)
}

/// Runs an Identify or a Get Log Page command, which fills `data`.
pub(super) fn identify(
    fd: &OwnedFd,
    command: Command,
    data: &mut [u8],
) -> Result<(), RequestError> {
    let memory = (data.as_mut_ptr().expose_provenance() as u64, data.len() as u32);
    let mut command = Passthrough::new(command, memory, 0);
    // SAFETY: the kernel writes only `command` and `data`.
    check(answer(unsafe {
        libc::ioctl(fd.as_raw_fd(), NVME_IOCTL_ADMIN_CMD as _, &raw mut command)
    })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ends_of_a_late_command_are_time_outs() {
        let cases = [
            (0x2000, None),
            (0x0007, Some(ErrorKind::TimedOut)),
            (-libc::EINTR, Some(ErrorKind::TimedOut)),
            (0x4281, Some(ErrorKind::Media)),
            (-libc::EACCES, Some(ErrorKind::PermissionDenied)),
        ];
        for (answer, kind) in cases {
            assert_eq!(check(answer).err().map(|error| error.kind()), kind, "{answer:#x}");
        }
    }
}
