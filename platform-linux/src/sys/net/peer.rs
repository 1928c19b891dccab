//! Finds out which process is at the other end of a connected socket, and whether it has hung up.

#![allow(unsafe_code, reason = "reads socket options with libc that rustix cannot return")]

use std::fmt::Write;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::fs::{fstat, fstatfs, stat};
use rustix::net::{getpeername, getsockname};

use crate::sys::deadline::sleep_on;

/// The peer's and the local address of a TCP socket, or `None` for any other kind.
pub(crate) fn tcp_addresses(socket: BorrowedFd<'_>) -> Option<(SocketAddr, SocketAddr)> {
    let peer = getpeername(socket).ok()??.try_into().ok()?;
    Some((peer, getsockname(socket).ok()?.try_into().ok()?))
}

/// Whether the peer has closed the connection or shut down its sending side, even if data from it
/// is still unread.
pub(crate) fn has_hung_up(socket: BorrowedFd<'_>) -> bool {
    let mut fds = [PollFd::from_borrowed_fd(socket, PollFlags::RDHUP)];
    sleep_on(&mut fds, Some(Duration::ZERO));
    !fds[0].revents().is_empty()
}

/// Reads `SO_PEERCRED`. The process id is 0 if the peer is outside this PID namespace, which
/// rustix's type cannot represent.
pub(crate) fn credentials(socket: BorrowedFd<'_>) -> libc::ucred {
    let mut credentials = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut len = size_of_val(&credentials) as libc::socklen_t;
    let (fd, pointer) = (socket.as_raw_fd(), (&raw mut credentials).cast());
    // SAFETY: `pointer` points to a `ucred` of `len` bytes, for which any bit pattern is valid. If
    // the call fails, the initial values remain.
    unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, pointer, &mut len) };
    credentials
}

/// A number that identifies the process at the other end of a Unix socket, in whichever PID
/// namespace it is: the inode of its pidfd. Before Linux 6.9 all pidfds share one inode, and the
/// result is `None`.
pub(crate) fn process_inode(socket: BorrowedFd<'_>) -> Option<u64> {
    const PID_FS_MAGIC: u32 = 0x5049_4446;
    let mut pidfd: libc::c_int = -1;
    let mut len = size_of_val(&pidfd) as libc::socklen_t;
    let (fd, pointer) = (socket.as_raw_fd(), (&raw mut pidfd).cast());
    // SAFETY: `pointer` points to an integer of `len` bytes. If the call succeeds, that is a new
    // descriptor which nothing else owns.
    let pidfd = unsafe {
        let status = libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERPIDFD, pointer, &mut len);
        (status == 0).then(|| OwnedFd::from_raw_fd(pidfd))?
    };
    let inode = fstat(&pidfd).ok()?.st_ino;
    (fstatfs(&pidfd).ok()?.f_type as u32 == PID_FS_MAGIC).then_some(inode)
}

/// Whether this process is in a PID namespace that hides some of the machine's processes.
pub(crate) fn has_own_pid_namespace() -> bool {
    const PROC_PID_INIT_INO: u64 = 0xefff_fffc;
    !stat("/proc/self/ns/pid").is_ok_and(|namespace| namespace.st_ino == PROC_PID_INIT_INO)
}

/// Whether both ends of a TCP connection are on this machine.
pub(crate) fn is_local(peer: SocketAddr, local: SocketAddr) -> bool {
    peer.ip().to_canonical().is_loopback() || peer.ip() == local.ip()
}

/// Finds the process at the other end of a TCP connection within this machine. It looks up the
/// socket's inode in `/proc/net/tcp`, and then searches each process's descriptors for it.
pub(crate) fn local_process(peer: SocketAddr, local: SocketAddr) -> Option<i32> {
    if !is_local(peer, local) {
        return None;
    }
    let address = peer.ip().to_canonical();
    let table = if address.is_ipv4() { "/proc/net/tcp" } else { "/proc/net/tcp6" };
    let (table, endpoints) =
        (fs::read_to_string(table).ok()?, [peer, local].map(format_as_in_proc).join(" "));
    let inode = table.lines().find(|line| line.contains(&endpoints))?.split_whitespace().nth(9)?;
    let link = format!("socket:[{inode}]");
    let has_socket = |pid: &i32| {
        let fds = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        fds.filter_map(|fd| fs::read_link(fd.path()).ok()).any(|it| it.as_os_str() == &*link)
    };
    let entries = fs::read_dir("/proc").ok()?.flatten();
    let pids: Vec<i32> = entries.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    // Clients tend to be recently started processes, so search the highest ids first.
    pids.into_iter().rev().find(has_socket)
}

/// Formats an address as `/proc/net/tcp` and `/proc/net/tcp6` do.
fn format_as_in_proc(address: SocketAddr) -> String {
    let octets = match address.ip().to_canonical() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    let mut text = String::new();
    for word in octets.as_chunks().0 {
        let _ = write!(text, "{:08X}", u32::from_ne_bytes(*word));
    }
    format!("{text}:{:04X}", address.port())
}
