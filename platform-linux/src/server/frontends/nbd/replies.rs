//! Encodes replies, and queues them until the socket accepts them.

use std::collections::VecDeque;

use blkring_drivers::nbd::MAX_SEND_PARTS;
use blkring_drivers::nbd::wire::{
    ChunkType, CompactExtent, ErrorHeader, REPLY_FLAG_DONE, SIMPLE_REPLY_MAGIC, STATE_HOLE,
    STATE_ZERO, STRUCTURED_REPLY_MAGIC, SimpleReply, Status, StructuredReply,
};
use zerocopy::IntoBytes;

use super::ALLOCATION_CONTEXT;
use crate::server::worker::Worker;
use crate::sys::net::transport::Transport;
use crate::{Buffer, Extent, Result};

/// The longest header: that of a structured reply chunk, followed by the offset of its data.
const MAX_HEADER_BYTES: usize = size_of::<StructuredReply>() + 8;

struct Reply {
    head: [u8; MAX_HEADER_BYTES],
    head_len: usize,
    data: Option<Buffer>,
}

impl Reply {
    fn parts(&self) -> [&[u8]; 2] {
        [&self.head[..self.head_len], self.data.as_deref().unwrap_or_default()]
    }
}

pub(super) struct ReplyQueue {
    is_structured: bool,
    replies: VecDeque<Reply>,
    /// How many bytes of the first reply have been sent.
    sent_bytes: usize,
}

impl ReplyQueue {
    pub(super) fn new(is_structured: bool) -> Self {
        Self { is_structured, replies: VecDeque::new(), sent_bytes: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.replies.len()
    }

    #[inline]
    fn push(&mut self, header: &[u8], extra: &[u8], data: Option<Buffer>) {
        let (mut head, head_len) = ([0; MAX_HEADER_BYTES], header.len() + extra.len());
        head[..header.len()].copy_from_slice(header);
        head[header.len()..head_len].copy_from_slice(extra);
        self.replies.push_back(Reply { head, head_len, data });
    }

    #[inline]
    fn simple(&mut self, cookie: u64, status: Status, data: Option<Buffer>) {
        let reply = SimpleReply { magic: SIMPLE_REPLY_MAGIC.into(), status, cookie: cookie.into() };
        self.push(reply.as_bytes(), &[], data);
    }

    #[inline]
    fn chunk(&mut self, cookie: u64, chunk: ChunkType, extra: &[u8], data: Option<Buffer>) {
        let header = StructuredReply {
            magic: STRUCTURED_REPLY_MAGIC.into(),
            flags: REPLY_FLAG_DONE.into(),
            chunk,
            cookie: cookie.into(),
            length: ((extra.len() + data.as_ref().map_or(0, |data| data.len())) as u32).into(),
        };
        self.push(header.as_bytes(), extra, data);
    }

    #[inline]
    pub(super) fn success(&mut self, cookie: u64) {
        self.simple(cookie, Status::OK, None);
    }

    #[cold]
    pub(super) fn failure(&mut self, cookie: u64, status: Status) {
        if !self.is_structured {
            return self.simple(cookie, status, None);
        }
        let error = ErrorHeader { status, message_length: 0.into() };
        self.chunk(cookie, ChunkType::ERROR, error.as_bytes(), None);
    }

    #[inline]
    pub(super) fn data(&mut self, cookie: u64, offset: u64, data: Buffer) {
        match self.is_structured {
            true => self.chunk(cookie, ChunkType::OFFSET_DATA, &offset.to_be_bytes(), Some(data)),
            false => self.simple(cookie, Status::OK, Some(data)),
        }
    }

    /// Queues a block status reply that covers at most `remaining_bytes`, from the first `count`
    /// extents in `records`. The records are converted to NBD's format in place.
    pub(super) fn extents(
        &mut self,
        cookie: u64,
        mut remaining_bytes: u32,
        mut records: Buffer,
        count: usize,
    ) {
        const BYTES: usize = size_of::<CompactExtent>();
        let mut written = 0;
        while written < count.min(records.len() / Extent::RECORD_BYTES) && remaining_bytes != 0 {
            let extent = Extent::from_record(&records.as_chunks().0[written]);
            let length = extent.len.min(remaining_bytes.into()) as u32;
            let state =
                u64::from(!extent.allocated) * STATE_HOLE + u64::from(extent.zero) * STATE_ZERO;
            let compact = CompactExtent { length: length.into(), state: (state as u32).into() };
            records[written * BYTES..][..BYTES].copy_from_slice(compact.as_bytes());
            (written, remaining_bytes) = (written + 1, remaining_bytes - length);
        }
        records.set_len(written * BYTES);
        self.chunk(
            cookie,
            ChunkType::BLOCK_STATUS,
            &ALLOCATION_CONTEXT.to_be_bytes(),
            Some(records),
        );
    }

    /// Makes one vectored write, recycles the buffers of the replies that are now fully sent, and
    /// returns whether the socket accepted any bytes.
    pub(super) fn send(
        &mut self,
        transport: &mut Transport,
        worker: &mut Worker<'_>,
    ) -> Result<bool> {
        if self.replies.is_empty() && !transport.wants_to_send() {
            return Ok(false);
        }
        let (mut parts, mut count, mut skip) = ([&[][..]; MAX_SEND_PARTS], 0, self.sent_bytes);
        for part in self.replies.iter().flat_map(Reply::parts) {
            match part.get(skip..) {
                None | Some([]) => skip -= part.len(),
                Some(_) if count == MAX_SEND_PARTS => break,
                Some(rest) => (parts[count], count, skip) = (rest, count + 1, 0),
            }
        }
        let sent_bytes = transport.send(&parts[..count])?;
        self.sent_bytes += sent_bytes;
        while let Some([head, data]) = self.replies.front().map(Reply::parts)
            && let Some(rest) = self.sent_bytes.checked_sub(head.len() + data.len())
        {
            self.sent_bytes = rest;
            worker.recycle_buffer(self.replies.pop_front().and_then(|reply| reply.data));
        }
        Ok(sent_bytes != 0)
    }
}
