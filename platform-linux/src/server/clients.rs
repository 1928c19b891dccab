//! Who is connected, and who may write what.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use rustix::net::{Shutdown, shutdown};

use super::frontends::vhost_user;
use super::peer::Peer;
use crate::sys::deadline::sleep_on;
use crate::sys::sync::lock;
use crate::{Error, ErrorKind, Result};

const MAX_CONNECTIONS: usize = 1024;
/// How long a call waits for the last requests of a client that has left.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(8);

struct Record {
    /// While this is open, the client does not see the connection end.
    socket: Arc<OwnedFd>,
    /// Absent during the handshake.
    volume: Option<String>,
    /// Present if this connection keeps other clients from writing.
    writer: Option<Peer>,
    /// Where a vhost-user client hears of a new size.
    notices: Option<Arc<OwnedFd>>,
    is_evicted: bool,
}

impl Record {
    fn uses(&self, volume: &str) -> bool {
        self.volume.as_deref() == Some(volume)
    }

    fn has_left(&self) -> bool {
        let mut fds = [PollFd::new(&self.socket, PollFlags::RDHUP)];
        sleep_on(&mut fds, Some(Duration::ZERO));
        !fds[0].revents().is_empty()
    }
}

#[derive(Default)]
struct Table {
    /// Oldest first.
    records: BTreeMap<u64, Record>,
    admitted: u64,
}

#[derive(Default)]
pub(super) struct Clients {
    table: Mutex<Table>,
    departure: Condvar,
}

impl Clients {
    /// In a full server, the oldest unfinished handshake makes room.
    pub(super) fn admit(&self, socket: &OwnedFd) -> Result<Seat<'_>> {
        let socket = Arc::new(socket.try_clone()?);
        let mut table = lock(&self.table);
        if table.records.len() >= MAX_CONNECTIONS {
            let full = || format!("the server has its {MAX_CONNECTIONS} connections");
            let oldest =
                table.records.values_mut().find(|it| it.volume.is_none() && !it.is_evicted);
            let oldest = oldest.ok_or_else(|| Error::new(ErrorKind::Busy, full()))?;
            oldest.is_evicted = true;
            // It fails only if the connection is over anyway.
            let _ = shutdown(&oldest.socket, Shutdown::Both);
        }
        table.admitted += 1;
        let id = table.admitted;
        let record = Record {
            socket: socket.clone(),
            volume: None,
            writer: None,
            notices: None,
            is_evicted: false,
        };
        table.records.insert(id, record);
        Ok(Seat { clients: self, id, socket })
    }

    fn wait_while(
        &self,
        timeout: Duration,
        holds: impl Fn((&u64, &Record)) -> bool,
    ) -> MutexGuard<'_, Table> {
        let any = |table: &mut Table| table.records.iter().any(&holds);
        let waited = self.departure.wait_timeout_while(lock(&self.table), timeout, any);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Returns whether every connection has ended.
    pub(super) fn wait_until_empty(&self, timeout: Duration) -> bool {
        self.wait_while(timeout, |_| true).records.is_empty()
    }

    /// Tells the clients of `volume` that its size may have changed.
    pub(super) fn announce(&self, volume: &str) {
        let table = lock(&self.table);
        let users = table.records.values().filter(|record| record.uses(volume));
        users.filter_map(|record| record.notices.as_deref()).for_each(vhost_user::announce_change);
    }
}

/// One connection's place in the server. It must outlive the connection's requests.
pub(super) struct Seat<'a> {
    clients: &'a Clients,
    id: u64,
    socket: Arc<OwnedFd>,
}

impl Seat<'_> {
    pub(super) fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Waits until the other clients that have hung up no longer hold `volume` or its snapshots
    /// open, and returns whether they have let go in time.
    pub(super) fn settle(&self, volume: &str) -> bool {
        let is_leaving = |(id, record): (&u64, &Record)| {
            *id != self.id && record.uses(volume) && record.has_left()
        };
        !self.clients.wait_while(SETTLE_TIMEOUT, is_leaving).records.iter().any(is_leaving)
    }

    /// Records the use of `volume`. With `writer`, no other client may write it meanwhile.
    pub(super) fn claim(&self, volume: &str, writer: Option<Peer>) -> Result<()> {
        let is_rival = |(id, record): (&u64, &Record)| {
            *id != self.id
                && record.uses(volume)
                && writer.zip(record.writer).is_some_and(|(us, them)| !us.is(them))
        };
        let mut table =
            self.clients.wait_while(SETTLE_TIMEOUT, |it| is_rival(it) && it.1.has_left());
        if let Some(rival) =
            table.records.iter().find(|it| is_rival(*it)).and_then(|it| it.1.writer)
        {
            let message = format!("{volume:?} is busy: {rival} has it open for writing");
            return Err(Error::new(ErrorKind::Busy, message));
        }
        if let Some(record) = table.records.get_mut(&self.id) {
            (record.volume, record.writer) = (Some(volume.into()), writer);
        }
        Ok(())
    }

    pub(super) fn set_notices(&self, notices: Option<Arc<OwnedFd>>) {
        if let Some(record) = lock(&self.clients.table).records.get_mut(&self.id) {
            record.notices = notices;
        }
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        lock(&self.clients.table).records.remove(&self.id);
        self.clients.departure.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_client_that_has_said_all_it_will_does_not_wait_for_itself() {
        let (clients, (ours, theirs)) = (Clients::default(), UnixStream::pair().unwrap());
        let seat = clients.admit(&ours.into()).unwrap();
        seat.claim("v", None).unwrap();
        shutdown(&theirs, Shutdown::Write).unwrap();
        assert!(seat.settle("v"));
    }
}
