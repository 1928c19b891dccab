//! Emulates older kernels. A seccomp supervisor fails the io_uring set-up flags and register
//! opcodes that they lack with `EINVAL`, and passes the rest to the running kernel.

#![allow(unsafe_code, reason = "seccomp user notification has no safe wrapper")]

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::{mem, thread};

use blkring_tests::conformance::{self, AREA_BYTES};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::ioctl::opcode::read_write;

use crate::TestFile;

const REGISTER_BUFFERS2: u64 = 15;

/// The io_uring features of one kernel version.
struct Kernel {
    /// The number of `IORING_SETUP_*` flags that it supports, counted from bit 0.
    setup_flag_count: u32,
    /// The number of `io_uring_register` opcodes that it supports.
    register_opcode_count: u64,
    has_sparse_tables: bool,
}

/// Installs a seccomp filter that sends each `io_uring_setup` and `io_uring_register` call of this
/// thread, and of the threads that it starts, to the returned listener.
fn intercept_io_uring() -> OwnedFd {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let instruction = |code: u32, jt, k| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut filter = [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        instruction(BPF_JMP | BPF_JEQ, 2, libc::SYS_io_uring_setup as u32),
        instruction(BPF_JMP | BPF_JEQ, 1, libc::SYS_io_uring_register as u32),
        instruction(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        instruction(BPF_RET, 0, libc::SECCOMP_RET_USER_NOTIF),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: `program` and its filter outlive the call, which returns a new descriptor that
    // nothing else owns.
    unsafe {
        let fd = libc::syscall(libc::SYS_seccomp, mode, flags, &program);
        assert!(fd >= 0, "{}", std::io::Error::last_os_error());
        OwnedFd::from_raw_fd(fd as i32)
    }
}

impl Kernel {
    fn supports(&self, call: libc::seccomp_data) -> bool {
        // Reads through /proc, because the calling thread may have been interrupted and its
        // argument freed.
        let word = |argument: usize, index: u64| {
            let (memory, mut bytes) = (File::open("/proc/self/mem").unwrap(), [0; 4]);
            _ = memory.read_exact_at(&mut bytes, call.args[argument] + 4 * index);
            u32::from_ne_bytes(bytes)
        };
        match (call.nr.into(), u64::from(call.args[1] as u32)) {
            (libc::SYS_io_uring_setup, _) => word(1, 2) >> self.setup_flag_count == 0,
            (_, opcode) if opcode >= self.register_opcode_count => false,
            (_, REGISTER_BUFFERS2) => self.has_sparse_tables || word(2, 1) == 0,
            _ => true,
        }
    }

    /// Handles one notification, and returns whether it failed the call.
    fn handle_notification(&self, listener: &OwnedFd) -> bool {
        let receive = read_write::<libc::seccomp_notif>(b'!', 0);
        let send = read_write::<libc::seccomp_notif_resp>(b'!', 1);
        // SAFETY: all-zero bytes are valid for both structures, and each ioctl gets the structure
        // that its code names. Either ioctl fails if a completion has interrupted the system call,
        // which is then restarted.
        unsafe {
            let (mut call, mut reply): (libc::seccomp_notif, libc::seccomp_notif_resp) =
                mem::zeroed();
            if libc::ioctl(listener.as_raw_fd(), receive as _, &mut call) != 0 {
                return false;
            }
            reply.id = call.id;
            if self.supports(call.data) {
                reply.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
            } else {
                reply.error = -libc::EINVAL;
            }
            libc::ioctl(listener.as_raw_fd(), send as _, &mut reply);
            reply.error != 0
        }
    }

    fn run_conformance(&self) {
        let (sender, receiver) = mpsc::channel();
        let worker = thread::spawn(move || {
            sender.send(intercept_io_uring()).unwrap();
            conformance::run(&TestFile::sparse(AREA_BYTES).open("io-uring=on"));
        });
        let (listener, mut refusals) = (receiver.recv().unwrap(), 0);
        while !worker.is_finished() {
            let mut fds = [PollFd::new(&listener, PollFlags::IN)];
            let _ = poll(&mut fds, Some(&Timespec { tv_sec: 0, tv_nsec: 10_000_000 }));
            if fds[0].revents().contains(PollFlags::IN) {
                refusals += u32::from(self.handle_notification(&listener));
            }
        }
        worker.join().unwrap();
        assert!(refusals > 0);
    }
}

#[test]
#[ignore = "needs io_uring and seccomp's notifications; run tests/run"]
fn a_file_conforms_with_the_features_of_linux_5_11() {
    Kernel { setup_flag_count: 7, register_opcode_count: 13, has_sparse_tables: false }
        .run_conformance();
}

#[test]
#[ignore = "needs io_uring and seccomp's notifications; run tests/run"]
fn a_file_conforms_with_the_features_of_linux_5_18() {
    Kernel { setup_flag_count: 8, register_opcode_count: 22, has_sparse_tables: false }
        .run_conformance();
}

#[test]
#[ignore = "needs io_uring and seccomp's notifications; run tests/run"]
fn a_file_conforms_with_the_features_of_linux_5_19() {
    Kernel { setup_flag_count: 12, register_opcode_count: 24, has_sparse_tables: true }
        .run_conformance();
}
