//! Sending a notification to an object's watchers.

use std::ffi::c_int;
use std::time::Duration;

use super::Object;
use super::ffi::{Allocated, c_bytes, check, whole};
use super::session::within;
use crate::{Error, ErrorKind, Result};

/// What one watch made of a notification.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The [`client_id`](super::Cluster::client_id) of the watcher.
    pub watcher: u64,
    /// Its answer, unless it gave none in time.
    pub payload: Option<Vec<u8>>,
}

impl Object<'_> {
    /// Sends `payload` to every [`Watch`](super::Watch) of the object, and waits until all have
    /// answered or `timeout`, rounded up to seconds, has passed. Returns an entry for each.
    ///
    /// # Errors
    /// `NotFound` if the object does not exist. A silent watcher is no error.
    pub fn notify(&self, payload: &[u8], timeout: Duration) -> Result<Vec<Reply>> {
        let seconds = u64::from(whole(timeout, Duration::from_secs(1)).max(1));
        let (pool, name, payload) = (self.pool.try_clone()?, self.name.clone(), payload.to_vec());
        // The OSD keeps the time, so librados would wait for ever for one that dies meanwhile.
        let grace = pool.cluster().0.limit("rados_osd_op_timeout");
        let replies = within(grace.saturating_add(Duration::from_secs(seconds)), move || {
            Object { pool: &pool, name }.send(&payload, seconds)
        });
        self.explain("notify the watchers of", replies)
    }

    fn send(&self, payload: &[u8], seconds: u64) -> Result<Vec<Reply>> {
        let ((rados, io, name), (payload, len)) = (self.parts(), c_bytes(payload)?);
        let mut answer = Allocated::new(rados);
        let (start, answer_len) = (&mut answer.start, &mut answer.len);
        // SAFETY: the context is live, and every pointer outlives the call.
        let result = unsafe {
            rados.rados_notify2(io, name, payload, len as c_int, seconds * 1000, start, answer_len)
        };
        // With an answer, it is watchers that have timed out, and not the OSD.
        if result != -libc::ETIMEDOUT || answer.len == 0 {
            check(result)?;
        }
        decode(&answer.to_vec())
            .ok_or_else(|| Error::new(ErrorKind::Protocol, "the list of replies is cut short"))
    }
}

/// Decodes the watches that answered and then those that did not, each list after its length.
fn decode(mut bytes: &[u8]) -> Option<Vec<Reply>> {
    fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
        bytes.split_off(..N)?.try_into().ok()
    }
    let mut replies = Vec::new();
    for has_answered in [true, false] {
        for _ in 0..u32::from_le_bytes(take(&mut bytes)?) {
            let (watcher, _cookie) = (take(&mut bytes)?, take::<8>(&mut bytes)?);
            let mut payload = None;
            if has_answered {
                let len = u32::from_le_bytes(take(&mut bytes)?) as usize;
                payload = Some(bytes.split_off(..len)?.to_vec());
            }
            replies.push(Reply { watcher: u64::from_le_bytes(watcher), payload });
        }
    }
    Some(replies)
}
