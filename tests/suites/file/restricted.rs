//! Processes that run under a restriction: a seccomp filter that denies io_uring, a low memlock
//! limit, or a file size limit.

#![allow(unsafe_code, reason = "installs a seccomp filter and ignores a signal through libc")]

use std::os::unix::fs::FileExt;
use std::process::Command;

use blkring::{ErrorKind, Extent, Request};
use blkring_tests::conformance::{self, AREA_BYTES, assert_holds, buffer_with, complete, pattern};
use rustix::process::{Resource, Rlimit, setrlimit};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities, set_no_new_privs};

use crate::{MODES, TestFile, uri};

const CHILD_VARIABLE: &str = "BLKRING_RESTRICTED_CHILD";

/// Runs the calling test again in a child process, under the command `wrapper`, and returns the
/// child's standard error. In the child it returns `None`, and the test goes on to its body.
fn rerun_in_child(wrapper: &[&str]) -> Option<String> {
    if std::env::var_os(CHILD_VARIABLE).is_some() {
        return None;
    }
    let output = Command::new("env")
        .args(wrapper)
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap(), "--include-ignored"])
        .env(CHILD_VARIABLE, "1")
        .output()
        .unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(output.status.success() && out.contains(" 1 passed;"), "{out}{err}");
    Some(err)
}

fn set_limit(resource: Resource, bytes: u64) {
    setrlimit(resource, Rlimit { current: Some(bytes), maximum: Some(bytes) }).unwrap();
}

/// Makes a system call fail with `EPERM`, as a container's seccomp profile does.
fn deny_syscall(call: libc::c_long) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let instruction = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        instruction(BPF_JMP | BPF_JEQ, 1, call as u32),
        instruction(BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        instruction(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    set_no_new_privs(true).unwrap();
    // SAFETY: `program` points to `filter`, which outlives the call, and the kernel copies both.
    let status = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    assert_eq!(status, 0);
}

#[test]
fn a_file_conforms_where_io_uring_is_forbidden() {
    let None = rerun_in_child(&[]) else { return };
    deny_syscall(libc::SYS_io_uring_setup);
    let test_file = TestFile::sparse(AREA_BYTES);
    let device = test_file.open("");
    assert_eq!(device.driver(), "pread");
    let reason = "io_uring is not available: Operation not permitted";
    assert_eq!(device.property("fallback"), Some(reason.into()));
    conformance::run(&device);
    let error = uri(test_file.0.path(), "io-uring=on").open().unwrap_err();
    assert!(error.to_string().ends_with(reason), "{error}");
}

#[test]
fn requests_complete_when_a_ring_is_forbidden_later() {
    let None = rerun_in_child(&[]) else { return };
    let device = TestFile::sparse(AREA_BYTES).open("");
    device.write_at(0, b"before").unwrap();
    deny_syscall(libc::SYS_io_uring_enter);
    device.write_at(6, b" and after").unwrap();
    assert_holds(&device, 0, b"before and after");
}

/// Lowers the memlock limit, and drops the capability that would exempt this thread from it.
fn limit_locked_memory(bytes: u64) {
    let mut sets = capabilities(None).unwrap();
    sets.effective.remove(CapabilitySet::IPC_LOCK);
    set_capabilities(None, sets).unwrap();
    lower_memlock_limit(bytes);
}

fn lower_memlock_limit(bytes: u64) {
    let allowed = rustix::process::getrlimit(Resource::Memlock).maximum;
    set_limit(Resource::Memlock, allowed.map_or(bytes, |allowed| allowed.min(bytes)));
}

fn pinned_kib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("VmPin:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse().unwrap()
}

#[test]
fn memory_beyond_the_memlock_limit_is_used_unregistered() {
    let None = rerun_in_child(&[]) else { return };
    limit_locked_memory(8 << 20);
    let data = pattern(1, 1 << 20);
    let device = TestFile::with_contents(&data).open("direct=on");
    let mut queues = vec![device.queue(4).unwrap()];
    let sizes = [1 << 20; 12].into_iter().chain([64 << 20]);
    let mut regions: Vec<_> = sizes.map(|len| device.region(len).unwrap()).collect();
    queues.push(device.queue(4).unwrap());
    assert!(pinned_kib() <= 4096, "{} KiB are pinned", pinned_kib());
    for region in &mut regions {
        for queue in &mut queues {
            let read = complete(queue, Request::read(0, region.take(8192).unwrap()));
            assert_eq!((read.result, read.bytes()), (Ok(0), Some(&data[..8192])));
        }
    }
}

#[test]
#[ignore = "needs user namespaces; run tests/run"]
fn the_root_of_a_user_namespace_leaves_locked_memory_for_its_rings() {
    let None = rerun_in_child(&["unshare", "--user", "--map-root-user"]) else { return };
    lower_memlock_limit(8 << 20);
    let device = TestFile::sparse(AREA_BYTES).open("");
    let _queue = device.queue(4).unwrap();
    let _regions = [1 << 20; 8].map(|len| device.region(len).unwrap());
    assert!(pinned_kib() <= 4096, "{} KiB are pinned", pinned_kib());
}

#[test]
fn a_file_conforms_with_no_locked_memory_at_all() {
    let None = rerun_in_child(&[]) else { return };
    limit_locked_memory(0);
    conformance::run(&TestFile::sparse(AREA_BYTES).open(""));
}

#[test]
fn a_short_write_is_not_a_success() {
    let None = rerun_in_child(&[]) else { return };
    let test_files = MODES.map(|_| TestFile::sparse(16384));
    // SAFETY: `SIG_IGN` installs no handler, so no code runs in signal context.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    set_limit(Resource::Fsize, 8192);
    for (keys, test_file) in MODES.into_iter().zip(test_files) {
        let device = test_file.open(keys);
        let write = device.execute(Request::write(4096, buffer_with(&device, &[7; 8192]))).unwrap();
        // The first write is short. Only the retry of the remainder can have returned EFBIG.
        let error = write.result.unwrap_err();
        assert_eq!((error.kind(), error.errno()), (ErrorKind::TooLarge, libc::EFBIG), "{keys}");
        assert_eq!(test_file.contents(), [[0; 4096], [7; 4096], [0; 4096], [0; 4096]].concat());
    }
}

/// The total size of the registered buffers of this process's rings, from their `UserBufs` lines in
/// fdinfo. `VmPin` would not do, because some kernels leave it at zero under `CAP_IPC_LOCK`.
fn registered_bytes() -> u64 {
    let buffer_bytes = |line: &str| {
        let (address, len) = line.split_once(": 0x")?.1.split_once('/')?;
        // Older kernels list an empty entry with this address.
        len.parse::<u64>().ok().filter(|_| address != "ffffffffffffffff")
    };
    let descriptors = std::fs::read_dir("/proc/self/fdinfo").unwrap();
    let infos = descriptors.map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap());
    infos.map(|info| info.lines().filter_map(buffer_bytes).sum::<u64>()).sum()
}

#[test]
#[ignore = "needs strace, io_uring and the right to lock memory; run tests/run"]
fn a_batch_takes_one_system_call_on_registered_memory() {
    if let Some(trace) = rerun_in_child(&["strace", "-f"]) {
        let calls: Vec<_> = trace.split("getppid(").nth(1).unwrap().lines().skip(1).collect();
        // Two `getppid` calls mark the measured rounds. The last line is the start of the second.
        let calls = &calls[..calls.len() - 1];
        assert_eq!(calls.len(), 10, "{calls:#?}");
        return assert!(calls.iter().all(|call| call.contains("io_uring_enter(")), "{calls:#?}");
    }
    let device = TestFile::with_contents(&pattern(1, 4096)).open("io-uring=on");
    let (mut queue, mut buffers) = (device.queue(32).unwrap(), device.buffers(32, 4096).unwrap());
    assert_eq!(registered_bytes(), 128 << 10);
    for round in 0..11 {
        buffers.drain(..).for_each(|buffer| queue.submit(Request::read(0, buffer)).unwrap());
        // A second poll has nothing to do.
        assert!(queue.poll() && queue.poll());
        buffers.extend(std::iter::from_fn(|| queue.pop()?.into_buffer()));
        if round % 10 == 0 {
            let _marker = rustix::process::getppid();
        }
    }
    drop(buffers);
    assert_eq!(registered_bytes(), 0);
}

#[test]
#[ignore = "needs strace; run tests/run"]
fn extents_take_one_search_for_each_record() {
    if let Some(trace) = rerun_in_child(&["strace", "-f", "-e", "trace=lseek,getppid"]) {
        let rounds: Vec<_> = trace.split("getppid(").skip(1).collect();
        let count = |round: usize, whence| rounds[round].matches(whence).count();
        assert_eq!(count(0, "SEEK_DATA") + count(0, "SEEK_HOLE"), 10, "{}", rounds[0]);
        // A search for a hole runs to the end of the data, however short the request's range is.
        return assert_eq!(count(1, "SEEK_HOLE"), 1, "{}", rounds[1]);
    }
    let fragmented = TestFile::sparse(8 << 20);
    for index in 0..64 {
        fragmented.file().write_all_at(&[7; 4096], (2 * index + 1) << 16).unwrap();
    }
    let full = TestFile::with_contents(&pattern(1, 1 << 20));
    // Writeback would change the number of allocated blocks between two requests.
    full.file().sync_all().unwrap();
    let (fragmented, full) = (fragmented.open(""), full.open(""));
    let _marker = rustix::process::getppid();
    let records = fragmented.buffer(10 * Extent::RECORD_BYTES).unwrap();
    assert_eq!(fragmented.execute(Request::extents(0, 8 << 20, records)).unwrap().result, Ok(10));
    let _marker = rustix::process::getppid();
    (0..16).for_each(|index| assert_eq!(full.extents(index << 16, 1 << 16).count(), 1));
}
