//! Submission and completion queue entries, with the kernel's layout from `linux-raw-sys`.
//!
//! These wrappers give names to the members of bindgen's anonymous unions. An SQE is written in
//! place, one field at a time, so a request stores only the fields that it uses. The others keep
//! their values from the set-up of the ring.

use linux_raw_sys::io_uring::{io_uring_cqe, io_uring_op, io_uring_sqe, io_uring_sqe_flags_bit};

/// A submission queue entry. `X` is the second half of a 128-byte entry, or nothing.
#[repr(C)]
pub(crate) struct Sqe<X = ()> {
    pub(super) raw: io_uring_sqe,
    extension: X,
}

/// A completion queue entry. `X` is the second half of a 32-byte entry, or nothing.
#[repr(C)]
pub(crate) struct Cqe<X = ()> {
    raw: io_uring_cqe,
    pub(crate) big_cqe: X,
}

const _: () = assert!(size_of::<Sqe>() == 64 && size_of::<Cqe>() == 16);

impl Sqe {
    #[allow(unsafe_code, reason = "the kernel's structure has no constructor")]
    pub(super) fn zeroed() -> Self {
        // SAFETY: the structure holds only integers, for which zero is a valid value.
        unsafe { std::mem::zeroed() }
    }
}

impl<X> Sqe<X> {
    /// Makes the entry refer to the ring's only registered file, which has index 0.
    pub(super) fn use_registered_file(&mut self) {
        self.raw.flags = 1 << io_uring_sqe_flags_bit::IOSQE_FIXED_FILE_BIT as u8;
        self.raw.fd = 0;
    }

    #[inline(always)]
    pub(crate) fn set_opcode(&mut self, opcode: io_uring_op) {
        self.raw.opcode = opcode as u8;
    }

    /// Sets `off`, the byte offset in the file.
    #[inline(always)]
    pub(crate) fn set_offset(&mut self, offset: u64) {
        self.raw.__bindgen_anon_1.off = offset;
    }

    /// Sets `addr` and `len`: a buffer and its size in bytes, or an `iovec` array and its length.
    #[inline(always)]
    pub(crate) fn set_buffer(&mut self, address: u64, len: u32) {
        self.raw.__bindgen_anon_2.addr = address;
        self.raw.len = len;
    }

    /// Sets the opcode's flags. `rw_flags`, `fsync_flags` and `uring_cmd_flags` share this word.
    #[inline(always)]
    pub(crate) fn set_op_flags(&mut self, flags: u32) {
        self.raw.__bindgen_anon_3.rw_flags = flags;
    }

    /// Sets `buf_index`, the index of the registered buffer that holds the data.
    #[inline(always)]
    pub(crate) fn set_buffer_index(&mut self, index: u16) {
        self.raw.__bindgen_anon_4.buf_index = index;
    }

    /// Sets the value that the kernel copies to the entry's completion.
    #[inline(always)]
    pub(crate) fn set_user_data(&mut self, user_data: u64) {
        self.raw.user_data = user_data;
    }
}

impl<X> Cqe<X> {
    #[inline(always)]
    pub(crate) fn user_data(&self) -> u64 {
        self.raw.user_data
    }

    /// The operation's result, or a negated errno.
    #[inline(always)]
    pub(crate) fn result(&self) -> i32 {
        self.raw.res
    }
}
