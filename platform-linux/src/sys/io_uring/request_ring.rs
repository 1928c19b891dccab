//! What a queue on a file needs of a ring, whether that is its own or one that it shares.

use rustix::io::Result;

use super::{Cursor, Ring, Sqe};

/// The methods of [`Ring`] that carry requests. Each has the contract that it has there.
pub(crate) trait RequestRing {
    fn sq_cursor(&self) -> Cursor<Sqe>;
    fn commit(&mut self, cursor: Cursor<Sqe>);
    fn submit(&mut self) -> Result<bool>;
    fn withdraw_unsubmitted(&mut self, each: impl FnMut(u64));
    /// Calls `each` with the user data and the result of every completion that has been posted.
    fn reap(&mut self, each: impl FnMut(u64, i32));
    fn cancel(&mut self, user_data: u64);
    fn drain(&mut self) -> bool;
}

impl RequestRing for Ring {
    #[inline(always)]
    fn sq_cursor(&self) -> Cursor<Sqe> {
        Ring::sq_cursor(self)
    }

    #[inline(always)]
    fn commit(&mut self, cursor: Cursor<Sqe>) {
        Ring::commit(self, cursor);
    }

    #[inline(always)]
    fn submit(&mut self) -> Result<bool> {
        Ring::submit(self)
    }

    fn withdraw_unsubmitted(&mut self, each: impl FnMut(u64)) {
        Ring::withdraw_unsubmitted(self, each);
    }

    #[inline(always)]
    fn reap(&mut self, mut each: impl FnMut(u64, i32)) {
        Ring::reap(self, |cqe| each(cqe.user_data(), cqe.result()));
    }

    fn cancel(&mut self, user_data: u64) {
        Ring::cancel(self, user_data);
    }

    fn drain(&mut self) -> bool {
        Ring::drain(self)
    }
}
