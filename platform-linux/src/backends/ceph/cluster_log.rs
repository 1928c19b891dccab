//! A subscription to the cluster log, which the monitors keep.

#![allow(unsafe_code, reason = "registers a C callback with rados_monitor_log2")]

use std::ffi::{CStr, c_void};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Cluster;
use super::completion_queue::CompletionQueue;
use super::ffi::{check, copy_string, timestamp};
use super::sys::Text;
use crate::{Context, Result};

/// The severity of a log entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum LogLevel {
    /// Detail, such as each read-only command.
    Debug,
    /// An ordinary event.
    Info,
    /// A security-related event.
    Security,
    /// Something needs attention.
    Warning,
    /// Something has failed.
    Error,
}

/// Each level with its name in a subscription request and its tag in an entry.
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
    /// Its sequence number among the entries from that source.
    pub sequence: u64,
    /// The log channel, such as `cluster` or `audit`.
    pub channel: String,
    /// Its severity.
    pub level: LogLevel,
    /// Its text.
    pub message: String,
}

/// A subscription to the cluster log. It buffers the latest 32,767 entries until they are received.
#[derive(Debug)]
pub struct Log {
    /// A dedicated connection, because librados allows one subscription for each. Closing it stops
    /// the callbacks, so this field must be dropped before the queue that they write to.
    connection: Cluster,
    entries: Arc<CompletionQueue<LogEntry>>,
}

impl Cluster {
    /// Subscribes to the entries of `level` and above, as `ceph --watch` does, on a separate
    /// connection. The first entry may be the last one that was written before this call.
    ///
    /// # Errors
    /// As [`connect_again`](Self::connect_again).
    pub fn log(&self, level: LogLevel) -> Result<Log> {
        let log =
            Log { connection: self.connect_again()?, entries: Arc::new(CompletionQueue::new()) };
        let ((rados, cluster), (_, name, _)) = (log.connection.parts(), LEVELS[level as usize]);
        let entries = Arc::as_ptr(&log.entries).cast_mut().cast();
        // SAFETY: the cluster handle is connected. `Log` shuts it down, which stops the callbacks,
        // before it frees the queue that they receive a pointer to.
        check(unsafe { rados.rados_monitor_log2(cluster, name.as_ptr(), on_entry, entries) })
            .context("cannot follow the cluster's log")?;
        Ok(log)
    }
}

impl Log {
    /// Returns the next entry, or `None` if none arrives within `timeout`.
    pub fn receive(&mut self, timeout: Duration) -> Option<LogEntry> {
        self.entries.receive(timeout)
    }

    /// A descriptor for an event loop, readable while there is an entry. Never read from it.
    ///
    /// # Errors
    /// If the eventfd cannot be created, because the process is out of descriptors.
    pub fn ready_fd(&self) -> Result<BorrowedFd<'_>> {
        self.entries.fd()
    }
}

unsafe extern "C" fn on_entry(
    entries: *mut c_void,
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
    // SAFETY: librados passes NUL-terminated strings that are valid during the callback.
    let [channel, source, level, message] =
        [channel, source, level, message].map(|text| unsafe { copy_string(text) });
    let level = LEVELS.iter().find(|(.., tag)| *tag == level).map_or(LogLevel::Error, |it| it.0);
    let time = timestamp(seconds) + Duration::from_nanos(nanoseconds);
    // SAFETY: this is the pointer that `Cluster::log` registered. Callbacks run only while the
    // connection is open, and the queue outlives the connection.
    let entries = unsafe { &*entries.cast::<CompletionQueue<LogEntry>>() };
    entries.push(LogEntry { time, source, sequence, channel, level, message });
}
