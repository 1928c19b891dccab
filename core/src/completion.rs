//! The completion of a request.

use core::fmt;

use crate::buffer::{Buffer, BufferList, Payload};
use crate::zone::Zone;
use crate::{Command, Error, ErrorKind, Extent};

/// The outcome of one request, with its memory, which the device no longer touches.
///
/// If a device times out and cannot even be reset, the memory is leaked and does not come back.
#[must_use = "a request may have failed"]
pub struct Completion {
    /// The number given to [`Request::user_data`](crate::Request::user_data).
    pub user_data: u64,
    /// For an append, the offset at which the data was written. For a zone report or an extents
    /// request, the number of records. Otherwise 0. There are no short transfers: a read or a write
    /// succeeds in full or fails.
    pub result: Result<u64, Error>,
    pub(crate) payload: Payload,
    pub(crate) command: Command,
}

impl Completion {
    /// The operation, flags and range of the request, as it was submitted.
    #[inline]
    pub fn command(&self) -> Command {
        self.command
    }

    /// The contents of the request's buffer, if it had a single one.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.payload.bytes()
    }

    /// The buffer of a request that has succeeded.
    ///
    /// # Errors
    /// The request's error, in which case the buffer is dropped; [`into_buffer`](Self::into_buffer)
    /// keeps it. `InvalidInput` if the request did not have a single buffer.
    #[inline]
    pub fn try_into_buffer(self) -> Result<Buffer, Error> {
        const NONE: Error =
            Error::new(ErrorKind::InvalidInput, &"the request has no single buffer");
        self.result?;
        self.into_buffer().ok_or(NONE)
    }

    /// The request's buffer, if it had a single one, whatever the result.
    #[inline]
    pub fn into_buffer(self) -> Option<Buffer> {
        self.payload.into_buffer()
    }

    /// The request's buffers, if it was vectored.
    pub fn into_buffers(self) -> Option<BufferList> {
        self.payload.into_list()
    }

    /// The answer to [`Request::zone_report`](crate::Request::zone_report).
    pub fn zones(&self) -> impl Iterator<Item = Zone> {
        self.records().map_while(Zone::from_record)
    }

    /// The answer to [`Request::extents`](crate::Request::extents).
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.records().map(Extent::from_record)
    }

    fn records<const BYTES: usize>(&self) -> impl Iterator<Item = &[u8; BYTES]> {
        let (records, _) = self.bytes().unwrap_or_default().as_chunks();
        records.iter().take(self.result.unwrap_or(0) as usize)
    }
}

impl fmt::Debug for Completion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Completion")
            .field("command", &self.command)
            .field("user_data", &self.user_data)
            .field("result", &self.result)
            .finish_non_exhaustive()
    }
}
