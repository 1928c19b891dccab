//! Zones and extents as iterators, fetched a page at a time.

use std::collections::VecDeque;

use super::Device;
use crate::zone::Zone;
use crate::{Buffer, Completion, Context, Error, ErrorKind, Extent, Request, Result};

const PAGE_BYTES: usize = 64 << 10;

impl Device {
    /// Every zone from the one that holds `offset` to the end, in constant memory.
    /// It ends after an error.
    pub fn zones(&self, offset: u64) -> impl Iterator<Item = Result<Zone>> {
        // The request is sent to a device without zones too, so that the caller gets its
        // `Unsupported` error.
        let end = if self.limits().zones.is_some() { self.capacity() } else { u64::MAX };
        self.paged(offset..end, Request::zone_report, |completion, position, page| {
            page.extend(completion.zones());
            page.back().map_or(position, |last| last.start.saturating_add(last.len))
        })
    }

    /// Which parts of an aligned range hold data, in constant memory. It ends after an error.
    pub fn extents(&self, offset: u64, len: u64) -> impl Iterator<Item = Result<Extent>> {
        let end = offset.saturating_add(len);
        let request = move |position, records| Request::extents(position, end - position, records);
        self.paged(offset..end, request, move |completion, mut position, page| {
            for mut extent in completion.extents() {
                extent.len = extent.len.min(end - position);
                page.extend((extent.len != 0).then_some(extent));
                position += extent.len;
            }
            position
        })
    }

    /// `parse` adds a completion's records to the page, and returns where the next page starts.
    fn paged<T>(
        &self,
        mut range: std::ops::Range<u64>,
        request: impl Fn(u64, Buffer) -> Request,
        parse: impl Fn(&Completion, u64, &mut VecDeque<T>) -> u64,
    ) -> impl Iterator<Item = Result<T>> {
        let mut records = None;
        let mut fetch = move |position, page: &mut VecDeque<T>| {
            let buffer = records.take().map_or_else(|| self.buffer(PAGE_BYTES), Ok)?;
            let completion = self.execute(request(position, buffer))?;
            completion.result?;
            let next = parse(&completion, position, page);
            records = completion.into_buffer();
            if next <= position {
                return Err(Error::new(
                    ErrorKind::Protocol,
                    "the device's report does not advance past the requested offset",
                ));
            }
            Ok(next)
        };
        let mut page = VecDeque::new();
        std::iter::from_fn(move || {
            if page.is_empty() && !range.is_empty() {
                match fetch(range.start, &mut page)
                    .context(format_args!("cannot report from {}", range.start))
                {
                    Ok(next) => range.start = next,
                    Err(error) => {
                        (range.end, page) = (0, VecDeque::new());
                        return Some(Err(error));
                    }
                }
            }
            page.pop_front().map(Ok)
        })
    }
}
