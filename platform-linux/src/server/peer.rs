//! Tells which connections belong to one client.

use std::fmt::{self, Write};
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::net::{getpeername, getsockname};

/// Where a connection comes from, as exactly as that can be known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Origin {
    Process(i32),
    /// Another machine, or a process that the server may not look at.
    Host(IpAddr),
    /// A process namespace that the server cannot see into.
    User(u32),
}

/// The client behind a connection.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peer {
    /// A random number of its own choice. It is believed: the rule guards against mistakes only.
    name: Option<u64>,
    /// Absent if the name says more.
    origin: Option<Origin>,
}

impl Peer {
    pub(super) fn of(socket: BorrowedFd<'_>, name: Option<u64>) -> Self {
        let theirs = getpeername(socket).ok().flatten().and_then(|it| it.try_into().ok());
        let ours = getsockname(socket).ok().and_then(|it| it.try_into().ok());
        let origin = match theirs.zip(ours) {
            None => match credentials(socket) {
                libc::ucred { pid: 0, uid, .. } => name.is_none().then_some(Origin::User(uid)),
                libc::ucred { pid, .. } => Some(Origin::Process(pid)),
            },
            Some((theirs, ours)) => name.is_none().then(|| {
                local_process(theirs, ours).map_or(Origin::Host(theirs.ip()), Origin::Process)
            }),
        };
        Self { name, origin }
    }

    pub(super) fn is(self, other: Self) -> bool {
        (self.name.is_some() && self.name == other.name)
            || (self.origin.is_some() && self.origin == other.origin)
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.origin {
            Some(Origin::Process(pid)) => write!(f, "process {pid}"),
            Some(Origin::Host(address)) => write!(f, "a client at {address}"),
            Some(Origin::User(uid)) => write!(f, "a process of user {uid}"),
            None => f.write_str("another client"),
        }
    }
}

/// rustix's version cannot hold the process id 0.
fn credentials(socket: BorrowedFd<'_>) -> libc::ucred {
    let mut found = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut len = size_of_val(&found) as libc::socklen_t;
    let (fd, place) = (socket.as_raw_fd(), (&raw mut found).cast());
    // SAFETY: `place` has room for `len` bytes, and any bytes are valid there.
    unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, place, &mut len) };
    found
}

/// The process at the other end of a TCP connection within this machine.
fn local_process(theirs: SocketAddr, ours: SocketAddr) -> Option<i32> {
    let address = theirs.ip().to_canonical();
    if !address.is_loopback() && theirs.ip() != ours.ip() {
        return None;
    }
    let table = if address.is_ipv4() { "/proc/net/tcp" } else { "/proc/net/tcp6" };
    let (table, ends) = (fs::read_to_string(table).ok()?, [theirs, ours].map(as_in_proc).join(" "));
    let inode = table.lines().find(|line| line.contains(&ends))?.split_whitespace().nth(9)?;
    let link = format!("socket:[{inode}]");
    let has_socket = |pid: &i32| {
        let fds = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        fds.filter_map(|fd| fs::read_link(fd.path()).ok()).any(|it| it.as_os_str() == &*link)
    };
    let entries = fs::read_dir("/proc").ok()?.flatten();
    let pids: Vec<i32> = entries.filter_map(|it| it.file_name().to_str()?.parse().ok()).collect();
    // A client is more often young than old.
    pids.into_iter().rev().find(has_socket)
}

fn as_in_proc(address: SocketAddr) -> String {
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
