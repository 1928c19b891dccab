//! Sending a notification to an object's watchers.

#![allow(unsafe_code, reason = "calls rados_notify2")]

use std::ffi::c_int;
use std::time::Duration;

use super::Object;
use super::ffi::{RadosBuffer, c_bytes, ceil_units, check};
use super::session::run_with_timeout;
use crate::{Error, ErrorKind, Result};

/// One watcher's response to a notification.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The [`client_id`](super::Cluster::client_id) of the watcher.
    pub watcher: u64,
    /// Its reply, or `None` if it timed out.
    pub payload: Option<Vec<u8>>,
}

impl Object<'_> {
    /// Sends `payload` to every [`Watch`](super::Watch) of the object, and waits until all have
    /// replied or `timeout`, rounded up to seconds, has passed. Returns one entry for each watch.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist. A watcher that does not reply is not an error.
    pub fn notify(&self, payload: &[u8], timeout: Duration) -> Result<Vec<Reply>> {
        let timeout_seconds = u64::from(ceil_units(timeout, Duration::from_secs(1)).max(1));
        let (pool, name, payload) = (self.pool.try_clone()?, self.name.clone(), payload.to_vec());
        // The OSD enforces the notify time-out, so librados would wait forever if the OSD died
        // meanwhile. Add a client-side limit.
        let grace = pool.cluster().0.timeout_option("rados_osd_op_timeout");
        let replies = run_with_timeout(
            grace.saturating_add(Duration::from_secs(timeout_seconds)),
            move || Object { pool: &pool, name }.send(&payload, timeout_seconds),
        );
        self.with_context("notify the watchers of", replies)
    }

    fn send(&self, payload: &[u8], timeout_seconds: u64) -> Result<Vec<Reply>> {
        let ((rados, io, name), (payload, len)) = (self.parts(), c_bytes(payload)?);
        let mut output = RadosBuffer::new(rados);
        let (start, output_len) = (&mut output.start, &mut output.len);
        // SAFETY: `self` keeps the I/O context open, and every pointer outlives the call.
        let result = unsafe {
            rados.rados_notify2(
                io,
                name,
                payload,
                len as c_int,
                timeout_seconds * 1000,
                start,
                output_len,
            )
        };
        // `ETIMEDOUT` together with a reply list means that some watchers timed out, not the OSD.
        if result != -libc::ETIMEDOUT || output.len == 0 {
            check(result)?;
        }
        decode(&output.to_vec())
            .ok_or_else(|| Error::new(ErrorKind::Protocol, "the list of replies is truncated"))
    }
}

/// Decodes the reply of `rados_notify2`: the watches that acknowledged, and then those that timed
/// out. Each list starts with its 32-bit count.
fn decode(mut bytes: &[u8]) -> Option<Vec<Reply>> {
    fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
        bytes.split_off(..N)?.try_into().ok()
    }
    let mut replies = Vec::new();
    for has_replied in [true, false] {
        for _ in 0..u32::from_le_bytes(take(&mut bytes)?) {
            let (watcher, _cookie) = (take(&mut bytes)?, take::<8>(&mut bytes)?);
            let mut payload = None;
            if has_replied {
                let len = u32::from_le_bytes(take(&mut bytes)?) as usize;
                payload = Some(bytes.split_off(..len)?.to_vec());
            }
            replies.push(Reply { watcher: u64::from_le_bytes(watcher), payload });
        }
    }
    Some(replies)
}
