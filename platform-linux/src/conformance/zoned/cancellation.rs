//! Cancelled writes.

use super::tester::ZoneTester;
use crate::conformance::verdict::{Verdict, ensure, present};
use crate::zone::ZoneAction;
use crate::{ErrorKind, Request};

const WRITES: u64 = 5;

/// The writes behind a cancelled one fail or land at their own offsets, and never fill its gap.
pub(crate) fn of_a_write_among_others(tester: &mut ZoneTester) -> Verdict {
    let (zone, unit) = (tester.zones[0], tester.unit);
    let oversized = u64::from(tester.queue.limits().max_transfer).next_multiple_of(unit) + unit;
    let large = oversized.min((zone.capacity / WRITES).min(4 << 20) / unit * unit);
    let count = WRITES.min(tester.queue.depth() as u64);
    for (len, cancelled, is_sent) in
        [(unit, 1, false), (unit, 2, true), (large, 0, true), (large, 2, true)]
    {
        for id in 0..count {
            let write = tester.write_request(zone.start + id * len, len)?;
            tester.queue.submit(write.user_data(id))?;
        }
        if is_sent {
            tester.queue.poll();
        }
        tester.queue.cancel(cancelled);
        let mut results = vec![Ok(0); count as usize];
        for _ in 0..count {
            let completion = tester.next()?;
            *present(results.get_mut(completion.user_data as usize), "unknown user data")? =
                completion.result.map_err(|error| error.kind());
        }
        let found = tester.report()?.into_iter().find(|found| found.start == zone.start);
        let pointer = present(found, "the zone is not reported")?.write_pointer;
        let first_failure = results.iter().position(Result::is_err);
        ensure!(
            first_failure
                .is_none_or(|at| (at as u64, results[at]) == (cancelled, Err(ErrorKind::Aborted))),
            "with write {cancelled} cancelled, the results were {results:?}"
        );
        let succeeded = results.iter().rposition(Result::is_ok).map_or(0, |last| last as u64 + 1);
        ensure!(
            pointer >= zone.start + succeeded * len,
            "after the results {results:?}, the write pointer is only at {pointer}"
        );
        // Each write holds the pattern of its own offset, so a misplaced one shows here.
        tester.ensure_written(zone.start, pointer.min(zone.start + count * len) - zone.start)?;
        tester.run_ok(Request::zone(ZoneAction::Reset, zone.start))?;
    }
    Ok(())
}
