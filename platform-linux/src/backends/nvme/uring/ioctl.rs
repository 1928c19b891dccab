//! The passthrough interface of `<linux/nvme_ioctl.h>`: command layouts, results and ioctls.

#![allow(unsafe_code, reason = "calls the NVMe ioctls")]

use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use blkring_drivers::nvme::spec::{Command, Status};
use blkring_drivers::nvme::{AdminQueue, Quirks};
use linux_raw_sys::ioctl::{NVME_IOCTL_ADMIN_CMD, NVME_IOCTL_ID};
use rustix::ioctl::opcode::read_write;
use zerocopy::IntoBytes;

use super::PAGE_BYTES;
use crate::{Error, ErrorKind, RequestError};

/// `NVME_URING_CMD_IO` and `NVME_URING_CMD_IO_VEC`, the values of an SQE's `cmd_op`.
pub(super) const IO: u32 = read_write::<Passthrough>(b'N', 0x80) as _;
pub(super) const IO_VECTORED: u32 = read_write::<Passthrough>(b'N', 0x81) as _;

/// `struct nvme_uring_cmd`, and `struct nvme_passthru_cmd` too.
#[derive(IntoBytes)]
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
    /// The data length in bytes, or the number of `iovec`s for a vectored command.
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

    /// Adds separate metadata.
    #[inline]
    pub(super) fn with_metadata(self, (metadata, metadata_len): (u64, u32)) -> Self {
        Self { metadata, metadata_len, ..self }
    }
}

/// Decodes the kernel's result for a command, which is a negative errno or an NVMe status field.
pub(super) fn check(result: i32) -> Result<(), RequestError> {
    const CANCELLED: RequestError = RequestError::new(
        ErrorKind::TimedOut,
        &"the kernel cancelled the command after a time-out or a controller reset",
    );
    match u16::try_from(result) {
        // The kernel aborts a command only when it has timed out.
        Ok(field) if Status::from_field(field) == Status::ABORT_REQUESTED => {
            Err(CANCELLED.with_status(crate::Status::Nvme(Status::ABORT_REQUESTED.0)))
        }
        Ok(field) => Status::check_field(field),
        Err(_) if result == -libc::EINTR => Err(CANCELLED),
        Err(_) => Err(RequestError::from_errno(result.saturating_neg())),
    }
}

fn ioctl_result(returned: i32) -> Result<i32, RequestError> {
    if returned < 0 {
        Err(Error::from(std::io::Error::last_os_error()).into())
    } else {
        Ok(returned)
    }
}

pub(super) fn namespace_id(fd: &OwnedFd) -> Result<u32, RequestError> {
    // SAFETY: the ioctl takes no argument.
    ioctl_result(unsafe { libc::ioctl(fd.as_raw_fd(), NVME_IOCTL_ID as _, 0) }).map(|id| id as u32)
}

/// The controller's admin queue, reached through `NVME_IOCTL_ADMIN_CMD` on a namespace's device.
pub(super) struct IoctlAdminQueue<'f>(pub(super) &'f OwnedFd, pub(super) Quirks);

/// A time-out for a command. It is never 0, which would leave the time-out to the kernel.
pub(super) fn timeout_ms(timeout: Duration) -> u32 {
    timeout.as_millis().clamp(1, u32::MAX.into()) as u32
}

/// Runs an admin command of the command layer.
pub(super) fn admin_command(
    fd: &OwnedFd,
    command: Command,
    data: &mut [u8],
    timeout_ms: u32,
) -> Result<u64, RequestError> {
    let memory = (data.as_mut_ptr().expose_provenance() as u64, data.len() as u32);
    let mut command = Passthrough::new(command, memory, timeout_ms);
    // SAFETY: the kernel writes only `command` and `data`, which both outlive the call. The
    // command layer sizes `data` for the whole of the command's transfer.
    check(ioctl_result(unsafe {
        libc::ioctl(fd.as_raw_fd(), NVME_IOCTL_ADMIN_CMD as _, &raw mut command)
    })?)?;
    // This ioctl returns only dword 0, which is all that Identify, logs and features use.
    Ok(command.result.into())
}

impl AdminQueue for IoctlAdminQueue<'_> {
    fn execute(&mut self, command: Command, data: &mut [u8]) -> Result<u64, RequestError> {
        admin_command(self.0, command, data, 0)
    }

    fn min_page_bytes(&self) -> u32 {
        PAGE_BYTES
    }

    fn quirks(&self) -> Quirks {
        self.1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_that_the_kernel_aborts_or_cancels_has_timed_out() {
        let cases = [
            (0x2000, None),
            (0x0007, Some(ErrorKind::TimedOut)),
            (-libc::EINTR, Some(ErrorKind::TimedOut)),
            (0x4281, Some(ErrorKind::Media)),
            (0x4282, Some(ErrorKind::Protection)),
            (-libc::EACCES, Some(ErrorKind::PermissionDenied)),
        ];
        for (result, kind) in cases {
            assert_eq!(check(result).err().map(|error| error.kind()), kind, "{result:#x}");
        }
    }
}
