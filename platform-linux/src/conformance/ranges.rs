//! Requests on shared buffers, and on a range of a buffer.

use super::tester::{FILLER, Tester, contents, pattern};
use super::verdict::{Verdict, ensure_same, present};
use crate::Request;

/// A write leaves a shared buffer unchanged, and a read changes only its range of a buffer.
pub(super) fn shared_and_partial(tester: &Tester) -> Verdict {
    let (block, queue) = (tester.block(), &mut tester.queue(2)?);
    for (seed, len) in (60..).zip([block, (256 << 10) + block]) {
        let len = len.next_multiple_of(block);
        let (data, range) = (pattern(seed, len + 2 * block), block..block + len);
        let shared = tester.buffer_with(&data)?.into_shared();
        let write = Request::write_shared_range(0, shared.clone(), range.clone());
        let returned = tester.succeed(queue, write)?.into_shared();
        let returned = present(returned, "a write did not return its shared buffer")?;
        ensure_same(&returned, &data, "the shared buffer of a write, afterwards")?;
        drop(returned);
        let mut buffer = present(shared.try_into_buffer().ok(), "a write kept its shared buffer")?;

        buffer.fill(FILLER);
        let mut expected = buffer.to_vec();
        expected[range.clone()].copy_from_slice(&data[range.clone()]);
        let read = contents(tester.succeed(queue, Request::read_range(0, buffer, range))?)?;
        ensure_same(&read, &expected, "a buffer after a read into a range of it")?;
    }
    Ok(())
}
