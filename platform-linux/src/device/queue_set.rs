//! Making a device's queue inside a set of queues.

use super::Device;
use crate::backend::QueueOptions;
use crate::{Queue, QueueId, QueueSet, Result};

impl QueueSet {
    /// Makes a queue on `device`, as [`Device::queue`] does, and adds it to the set. A file's queue
    /// uses the set's io_uring and worker threads, and so does that of a layer on files.
    ///
    /// # Errors
    /// As [`Device::queue`].
    pub fn add(&mut self, device: &Device, depth: usize) -> Result<QueueId> {
        let options = QueueOptions { depth, polled: false };
        let queue = device.core_queue_in(options, Some(self.next_member()))?;
        Ok(self.insert(Queue::new(queue, false)))
    }
}
