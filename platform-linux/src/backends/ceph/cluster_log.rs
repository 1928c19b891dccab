//! Following the log that the monitors keep.

use std::ffi::{CStr, c_void};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Cluster;
use super::ffi::{check, copy_string, timestamp};
use super::inbox::Inbox;
use super::sys::Text;
use crate::{Context, Result};

/// How much an entry of the log matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum LogLevel {
    /// Detail, such as each command that only reads.
    Debug,
    /// An ordinary event.
    Info,
    /// An event that bears on security.
    Security,
    /// Something needs attention.
    Warning,
    /// Something has failed.
    Error,
}

/// Each level as a subscription names it, and as an entry does.
const LEVELS: [(LogLevel, &CStr, &str); 5] = [
    (LogLevel::Debug, c"debug", "[DBG]"),
    (LogLevel::Info, c"info", "[INF]"),
    (LogLevel::Security, c"sec", "[SEC]"),
    (LogLevel::Warning, c"warn", "[WRN]"),
    (LogLevel::Error, c"error", "[ERR]"),
];

/// One line of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// When it was written.
    pub time: SystemTime,
    /// Who wrote it, such as `osd.3`.
    pub source: String,
    /// Its number among the entries of that source.
    pub sequence: u64,
    /// The part of the log that it is in, such as `cluster` or `audit`.
    pub channel: String,
    /// How much it matters.
    pub level: LogLevel,
    /// What it says.
    pub message: String,
}

/// A subscription to the cluster's log. It keeps the latest 32,767 entries until they are taken.
#[derive(Debug)]
pub struct Log {
    /// librados has one subscription for each connection. Closing it ends the callbacks, so it
    /// is dropped first.
    connection: Cluster,
    inbox: Arc<Inbox<LogEntry>>,
}

impl Cluster {
    /// Follows the entries of `level` and above, as `ceph --watch` does, on a connection of its
    /// own. The first may be the last one written before this call.
    ///
    /// # Errors
    /// As [`connect_again`](Self::connect_again).
    pub fn log(&self, level: LogLevel) -> Result<Log> {
        let log = Log { connection: self.connect_again()?, inbox: Arc::new(Inbox::new()) };
        let ((rados, cluster), (_, name, _)) = (log.connection.parts(), LEVELS[level as usize]);
        let inbox = Arc::as_ptr(&log.inbox).cast_mut().cast();
        // SAFETY: the handle is connected, and is shut down before the inbox is freed.
        check(unsafe { rados.rados_monitor_log2(cluster, name.as_ptr(), on_entry, inbox) })
            .context("cannot follow the cluster's log")?;
        Ok(log)
    }
}

impl Log {
    /// The next entry, unless none comes within `timeout`.
    pub fn receive(&mut self, timeout: Duration) -> Option<LogEntry> {
        self.inbox.receive(timeout)
    }

    /// A descriptor for an event loop, readable while there is an entry. Never read from it.
    ///
    /// # Errors
    /// If the process is out of descriptors.
    pub fn ready_fd(&self) -> Result<BorrowedFd<'_>> {
        self.inbox.fd()
    }
}

unsafe extern "C" fn on_entry(
    inbox: *mut c_void,
    _line: Text,
    channel: Text,
    _address: Text,
    source: Text,
    seconds: u64,
    nanoseconds: u64,
    sequence: u64,
    level: Text,
    message: Text,
) {
    // SAFETY: librados passes C strings.
    let [channel, source, level, message] =
        [channel, source, level, message].map(|text| unsafe { copy_string(text) });
    let level = LEVELS.iter().find(|(.., tag)| *tag == level).map_or(LogLevel::Error, |it| it.0);
    let time = timestamp(seconds) + Duration::from_nanos(nanoseconds);
    // SAFETY: this is the pointer that `log` gave, and the connection is still open.
    let inbox = unsafe { &*inbox.cast::<Inbox<LogEntry>>() };
    inbox.push(LogEntry { time, source, sequence, channel, level, message });
}
