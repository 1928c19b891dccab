//! This kernel's io_uring, made to refuse what older ones do not know.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::{mem, thread};

use blkring_tests::conformance::{self, AREA_BYTES};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::ioctl::opcode::read_write;

use crate::Scratch;

const REGISTER_BUFFERS2: u64 = 15;

/// What one version of Linux knows.
struct Linux {
    /// How many of the lowest flags of `io_uring_setup`.
    setup_flags: u32,
    /// How many operations of `io_uring_register`.
    operations: u64,
    has_sparse_tables: bool,
}

/// Makes this thread, and those that it starts, ask the result before each set-up or registration.
fn intercept() -> OwnedFd {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, jt, k| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, 2, libc::SYS_io_uring_setup as u32),
        step(BPF_JMP | BPF_JEQ, 1, libc::SYS_io_uring_register as u32),
        step(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
        step(BPF_RET, 0, libc::SECCOMP_RET_USER_NOTIF),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the kernel copies the program, and returns a descriptor that nothing else owns.
    unsafe {
        let fd = libc::syscall(libc::SYS_seccomp, mode, flags, &program);
        assert!(fd >= 0, "{}", std::io::Error::last_os_error());
        OwnedFd::from_raw_fd(fd as i32)
    }
}

impl Linux {
    fn knows(&self, call: libc::seccomp_data) -> bool {
        // The caller may have been interrupted meanwhile, and its structure be gone.
        let word = |argument: usize, index: u64| {
            let (memory, mut bytes) = (File::open("/proc/self/mem").unwrap(), [0; 4]);
            _ = memory.read_exact_at(&mut bytes, call.args[argument] + 4 * index);
            u32::from_ne_bytes(bytes)
        };
        match (call.nr.into(), u64::from(call.args[1] as u32)) {
            (libc::SYS_io_uring_setup, _) => word(1, 2) >> self.setup_flags == 0,
            (_, operation) if operation >= self.operations => false,
            (_, REGISTER_BUFFERS2) => self.has_sparse_tables || word(2, 1) == 0,
            _ => true,
        }
    }

    /// Answers one call, and returns whether it refused it.
    fn answer(&self, listener: &OwnedFd) -> bool {
        let receive = read_write::<libc::seccomp_notif>(b'!', 0);
        let send = read_write::<libc::seccomp_notif_resp>(b'!', 1);
        // SAFETY: zeros are valid for both structures, and each ioctl gets the one it names. Either
        // fails if a completion has interrupted the call, which then starts again.
        unsafe {
            let (mut call, mut reply): (libc::seccomp_notif, libc::seccomp_notif_resp) =
                mem::zeroed();
            if libc::ioctl(listener.as_raw_fd(), receive as _, &mut call) != 0 {
                return false;
            }
            reply.id = call.id;
            if self.knows(call.data) {
                reply.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
            } else {
                reply.error = -libc::EINVAL;
            }
            libc::ioctl(listener.as_raw_fd(), send as _, &mut reply);
            reply.error != 0
        }
    }

    fn conforms(&self) {
        let (sender, receiver) = mpsc::channel();
        let worker = thread::spawn(move || {
            sender.send(intercept()).unwrap();
            conformance::run(&Scratch::sparse(AREA_BYTES).open("io-uring=on"));
        });
        let (listener, mut refusals) = (receiver.recv().unwrap(), 0);
        while !worker.is_finished() {
            let mut fds = [PollFd::new(&listener, PollFlags::IN)];
            let _ = poll(&mut fds, Some(&Timespec { tv_sec: 0, tv_nsec: 10_000_000 }));
            if fds[0].revents().contains(PollFlags::IN) {
                refusals += u32::from(self.answer(&listener));
            }
        }
        worker.join().unwrap();
        assert!(refusals > 0);
    }
}

#[test]
#[ignore = "needs io_uring and seccomp's notifications; run tests/run"]
fn a_file_conforms_on_what_linux_5_11_knows() {
    Linux { setup_flags: 7, operations: 13, has_sparse_tables: false }.conforms();
}

#[test]
#[ignore = "needs io_uring and seccomp's notifications; run tests/run"]
fn a_file_conforms_on_what_linux_5_18_knows() {
    Linux { setup_flags: 8, operations: 22, has_sparse_tables: false }.conforms();
}

#[test]
#[ignore = "needs io_uring and seccomp's notifications; run tests/run"]
fn a_file_conforms_on_what_linux_5_19_knows() {
    Linux { setup_flags: 12, operations: 24, has_sparse_tables: true }.conforms();
}
