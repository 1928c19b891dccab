//! The larger entries that `IORING_OP_URING_CMD` needs to pass a command to a driver.

#![allow(unsafe_code, reason = "writes a command into the SQE's flexible array member")]

use std::mem::offset_of;
use std::ptr;

use linux_raw_sys::io_uring::{io_uring_sqe, io_uring_sqe__bindgen_ty_1__bindgen_ty_1 as CmdOp};
use zerocopy::IntoBytes;

use super::{Ring, Sqe};

/// A 128-byte submission queue entry, whose last 80 bytes hold a driver's command.
pub(crate) type Sqe128 = Sqe<[u64; 8]>;

/// A ring that is set up with `IORING_SETUP_SQE128` and `IORING_SETUP_CQE32`.
pub(crate) type CommandRing = Ring<[u64; 8], [u64; 2]>;

/// The offset of `cmd`, which starts in the first half of the entry and extends to its end.
const CMD_OFFSET: usize = offset_of!(io_uring_sqe, __bindgen_anon_6);

impl Sqe128 {
    /// Sets `cmd_op`, the driver's ioctl code for the operation.
    #[inline(always)]
    pub(crate) fn set_cmd_op(&mut self, cmd_op: u32) {
        self.raw.__bindgen_anon_1.__bindgen_anon_1 = CmdOp { cmd_op, __pad1: 0 };
    }

    /// Writes the driver's command to `cmd`.
    #[inline(always)]
    pub(crate) fn set_command<T: IntoBytes>(&mut self, command: T) {
        const { assert!(CMD_OFFSET + size_of::<T>() <= size_of::<Self>() && align_of::<T>() <= 8) };
        // SAFETY: the entry and `CMD_OFFSET` are aligned to 8 bytes, so the assertion shows that a
        // `T` fits there and is aligned. It has no padding, so the entry stays initialised.
        unsafe { ptr::from_mut(self).byte_add(CMD_OFFSET).cast::<T>().write(command) };
    }
}
