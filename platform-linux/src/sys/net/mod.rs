//! Sockets: connecting, listening, descriptor passing and TLS.

#[cfg(feature = "server")]
pub(crate) mod listen;
#[cfg(feature = "nbd")]
pub(crate) mod socket;
#[cfg(feature = "nbd")]
#[cfg_attr(not(feature = "nbd-tls"), path = "tls/absent.rs")]
pub(crate) mod tls;
#[cfg(feature = "nbd")]
pub(crate) mod transport;
#[cfg(any(feature = "nvme-vfio-user", feature = "vhost-user"))]
pub(crate) mod unix;
