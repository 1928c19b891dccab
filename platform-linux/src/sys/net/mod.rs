//! Stream sockets, independent of the protocol that runs over them.
//!
//! | Module | Job |
//! |---|---|
//! | `address` | TCP and Unix addresses, and name lookup |
//! | `socket` | creating a socket, and sending and receiving without blocking |
//! | `connect` | connecting without blocking, trying each address of a host in turn |
//! | `listen` | listening sockets, and the options of accepted connections |
//! | `peer` | which process is at the other end of a connection, and whether it has hung up |
//! | `tls` | client and server configuration, and a TLS session over a socket |
//! | `transport` | a socket with optional TLS, which is what a polled protocol holds |
//! | `blocking` | sending or receiving a whole message before a deadline |
//! | `unix` | control sockets whose messages carry descriptors |
//!
//! Throughout, a transfer that would block returns a count of 0, a peer that has closed the
//! connection gives `Gone`, and one that stalls past a deadline gives `TimedOut`. No send raises
//! `SIGPIPE`.

#![cfg_attr(not(feature = "server"), allow(dead_code, reason = "each backend uses only a part"))]

pub(crate) mod address;
pub(crate) mod blocking;
pub(crate) mod connect;
pub(crate) mod listen;
pub(crate) mod peer;
pub(crate) mod socket;
#[cfg_attr(not(feature = "nbd-tls"), path = "tls/disabled.rs")]
pub(crate) mod tls;
pub(crate) mod transport;
pub(crate) mod unix;
