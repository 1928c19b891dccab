//! The interface between the server's core and the protocols that it speaks.
//!
//! The core owns the exports, the table of connections and the buffer budget. It knows no protocol
//! and touches no socket. A [`Frontend`] owns its listeners, its connections and its threads. To
//! serve a connection, it:
//!
//! 1. calls [`Clients::admit`] with a [`ConnectionControl`], and keeps the guard that it gets;
//! 2. calls [`Exports::claim`] once the client has named an export;
//! 3. submits the client's requests through a [`Worker`];
//! 4. drops the worker, which waits for the requests in flight, and then drops the guard.
//!
//! A connection is whatever the front end admits as one, and need not be a socket. Connections with
//! the same [`ClientIdentity`] are one client, and may write the same volume. None of these objects
//! is tied to a thread of its own, so one thread can serve many connections.
//!
//! [`Clients::admit`]: super::clients::Clients::admit
//! [`Worker`]: super::worker::Worker

use super::ServerState;
use super::exports::Exports;
use super::identity::ClientIdentity;
use crate::Result;

/// The server side of one protocol.
pub(super) trait Frontend: Send + Sync {
    /// The name of the thread that calls [`run`](Self::run). Linux keeps 15 bytes of it.
    fn thread_name(&self) -> &'static str;

    /// Serves clients until the server stops, and returns once all its connections have ended.
    ///
    /// The core calls this once, on a new thread that has all signals blocked.
    fn run(&self, server: &ServerState);

    /// Stops listening, and wakes the front end's threads so that they drain their connections.
    ///
    /// The core calls this once, after [`ServerState::is_stopping`] has become true, and possibly
    /// before `run` has started. It must not wait for the connections to end.
    fn stop(&self);

    /// Updates any per-volume listeners. The core calls this before `run`, and after a volume has
    /// been created or removed. Calls may come from several threads at once.
    ///
    /// # Errors
    /// If nothing can be served, which one volume of a pool must not cause. That fails the start
    /// of a server, and is only logged later.
    fn update_exports(&self, _: &Exports) -> Result<()> {
        Ok(())
    }
}

/// The operations that the core performs on one connection.
///
/// The core calls them from any thread. Except for [`identity`](Self::identity), it does so with
/// the connection table locked, so they must neither block nor call into the core.
pub(super) trait ConnectionControl: Send + Sync {
    /// Identifies the client, for the single-writer rule. `client_id` is the `client=` option of
    /// the export name.
    fn identity(&self, client_id: Option<u64>) -> ClientIdentity;

    /// Whether the client has disconnected, even if the front end has not yet handled that.
    ///
    /// The core waits for such a connection to drain, rather than report its volume as busy.
    fn is_disconnected(&self) -> bool;

    /// Makes the connection end soon. The core uses this to enforce its connection limit.
    fn disconnect(&self);

    /// Reports that the size of the claimed volume may have changed.
    fn notify_resize(&self);
}
