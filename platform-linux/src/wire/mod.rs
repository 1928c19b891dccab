//! The messages that a client and a server share. Each protocol's layout is defined once, here.

#[cfg(feature = "remote")]
pub(crate) mod management;
#[cfg(feature = "remote")]
pub(crate) mod nbd_exchange;
#[cfg(feature = "nvme-vfio-user")]
pub(crate) mod vfio_user;
#[cfg(any(feature = "vhost-user", feature = "vhost-vdpa"))]
pub(crate) mod vhost;
#[cfg(feature = "vhost-user")]
pub(crate) mod vhost_user;

/// The error that ends the connection of a peer that breaks its protocol.
#[cfg(feature = "remote")]
#[cold]
pub(crate) fn violation(what: impl std::fmt::Display) -> crate::Error {
    crate::Error::new(crate::ErrorKind::Protocol, what)
}
