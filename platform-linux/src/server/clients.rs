//! The table of connections, which enforces the connection limit and the single-writer rule.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use super::frontend::ConnectionControl;
use super::identity::ClientIdentity;
use crate::sys::sync::{ignore_poison, lock};
use crate::{Error, ErrorKind, Result};

pub(super) const MAX_CONNECTIONS: usize = 1024;
/// How long a claim or a management call waits for the last requests of a disconnected client.
pub(super) const DRAIN_TIMEOUT: Duration = Duration::from_secs(8);

struct Entry {
    control: Arc<dyn ConnectionControl>,
    /// The volume that the connection has claimed. `None` during the handshake.
    volume: Option<String>,
    /// `Some` if this connection may write the volume.
    writer: Option<ClientIdentity>,
    /// Whether several clients may write the volume at once.
    is_shared: bool,
    /// Whether the connection has been told to end, to make room for a newer one.
    is_evicted: bool,
}

impl Entry {
    fn uses(&self, volume: &str) -> bool {
        self.volume.as_deref() == Some(volume)
    }
}

#[derive(Default)]
struct Table {
    /// Keyed by connection id. Ids increase, so the oldest connection comes first.
    entries: BTreeMap<u64, Entry>,
    last_id: u64,
}

/// The connections of all front ends.
#[derive(Default)]
pub(super) struct Clients {
    table: Mutex<Table>,
    entry_removed: Condvar,
}

impl Clients {
    /// Registers a new connection. At the connection limit, this evicts the oldest connection that
    /// is still in its handshake.
    ///
    /// # Errors
    /// `Busy` if the server is at the limit and there is no connection to evict.
    pub(super) fn admit(&self, control: Arc<dyn ConnectionControl>) -> Result<ConnectionGuard<'_>> {
        let mut table = lock(&self.table);
        if table.entries.len() >= MAX_CONNECTIONS {
            let oldest =
                table.entries.values_mut().find(|it| it.volume.is_none() && !it.is_evicted);
            let Some(oldest) = oldest else {
                let message =
                    format!("the server is at its limit of {MAX_CONNECTIONS} connections");
                return Err(Error::new(ErrorKind::Busy, message));
            };
            oldest.is_evicted = true;
            oldest.control.disconnect();
        }
        table.last_id += 1;
        let id = table.last_id;
        let entry = Entry {
            control: control.clone(),
            volume: None,
            writer: None,
            is_shared: false,
            is_evicted: false,
        };
        table.entries.insert(id, entry);
        Ok(ConnectionGuard { clients: self, id, control })
    }

    /// Waits up to `timeout` until no entry satisfies `predicate`, and returns the locked table.
    fn wait_while_any(
        &self,
        timeout: Duration,
        predicate: impl Fn((&u64, &Entry)) -> bool,
    ) -> MutexGuard<'_, Table> {
        let any = |table: &mut Table| table.entries.iter().any(&predicate);
        ignore_poison(self.entry_removed.wait_timeout_while(lock(&self.table), timeout, any)).0
    }

    /// Returns whether every connection has ended within `timeout`.
    pub(super) fn wait_until_empty(&self, timeout: Duration) -> bool {
        self.wait_while_any(timeout, |_| true).entries.is_empty()
    }

    /// Describes the connected clients that have `volume` open for writing.
    pub(super) fn writers(&self, volume: &str) -> Vec<String> {
        let (table, mut writers) = (lock(&self.table), Vec::<ClientIdentity>::new());
        let is_user = |entry: &&Entry| entry.uses(volume) && !entry.control.is_disconnected();
        for writer in table.entries.values().filter(is_user).filter_map(|entry| entry.writer) {
            if !writers.iter().any(|known| known.is_same_client(writer)) {
                writers.push(writer);
            }
        }
        writers.iter().map(ToString::to_string).collect()
    }

    /// Tells the connections that use `volume` that its size may have changed.
    pub(super) fn notify_resize(&self, volume: &str) {
        let table = lock(&self.table);
        for entry in table.entries.values().filter(|entry| entry.uses(volume)) {
            entry.control.notify_resize();
        }
    }
}

/// A connection's entry in the table. Dropping it releases the connection's volume, so it must
/// outlive the connection's requests.
pub(super) struct ConnectionGuard<'a> {
    clients: &'a Clients,
    id: u64,
    control: Arc<dyn ConnectionControl>,
}

impl ConnectionGuard<'_> {
    /// See [`ConnectionControl::identity`].
    pub(super) fn identity(&self, client_id: Option<u64>) -> ClientIdentity {
        self.control.identity(client_id)
    }

    /// The volume that this connection has claimed for writing.
    pub(super) fn written_volume(&self) -> Option<String> {
        let table = lock(&self.clients.table);
        table.entries.get(&self.id).filter(|entry| entry.writer.is_some())?.volume.clone()
    }

    /// Whether the client could open further connections to the volume that this one has claimed.
    pub(super) fn allows_more_connections(&self) -> bool {
        let table = lock(&self.clients.table);
        let entry = table.entries.get(&self.id).filter(|entry| !entry.is_shared);
        !entry.and_then(|entry| entry.writer).is_some_and(ClientIdentity::is_anonymous)
    }

    /// Waits until other connections whose clients have disconnected have released `volume` and its
    /// snapshots. Returns false if one still holds them after [`DRAIN_TIMEOUT`].
    pub(super) fn wait_for_disconnected(&self, volume: &str) -> bool {
        let is_draining = |(id, entry): (&u64, &Entry)| {
            *id != self.id && entry.uses(volume) && entry.control.is_disconnected()
        };
        !self.clients.wait_while_any(DRAIN_TIMEOUT, is_draining).entries.iter().any(is_draining)
    }

    /// Records that this connection uses `volume`. With `writer`, it also excludes other writers,
    /// unless the volume `is_shared`.
    ///
    /// If the current writer has disconnected, this blocks for up to [`DRAIN_TIMEOUT`] until that
    /// connection's guard is dropped. A front end that runs several connections on one thread must
    /// therefore drop its own disconnected ones first.
    ///
    /// # Errors
    /// `Busy` if `writer` is given and another client has the volume open for writing.
    pub(super) fn claim(
        &self,
        volume: &str,
        writer: Option<ClientIdentity>,
        is_shared: bool,
    ) -> Result<()> {
        let conflicts = |(id, entry): (&u64, &Entry)| {
            *id != self.id
                && !is_shared
                && entry.uses(volume)
                && writer.zip(entry.writer).is_some_and(|(new, old)| !new.is_same_client(old))
        };
        let mut table = self
            .clients
            .wait_while_any(DRAIN_TIMEOUT, |it| conflicts(it) && it.1.control.is_disconnected());
        if let Some(other) =
            table.entries.iter().find(|it| conflicts(*it)).and_then(|it| it.1.writer)
        {
            let message = format!("{volume:?} is busy: {other} has it open for writing");
            return Err(Error::new(ErrorKind::Busy, message));
        }
        if let Some(entry) = table.entries.get_mut(&self.id) {
            (entry.volume, entry.writer, entry.is_shared) =
                (Some(volume.into()), writer, is_shared);
        }
        Ok(())
    }
}

impl Drop for ConnectionGuard<'_> {
    fn drop(&mut self) {
        lock(&self.clients.table).entries.remove(&self.id);
        self.clients.entry_removed.notify_all();
    }
}
