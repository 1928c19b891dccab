//! The layers that blkring ships. They use only the public interface in [`crate::layer`].

#![forbid(unsafe_code)]

#[cfg(feature = "crypt")]
pub(crate) mod crypt;
#[cfg(feature = "stripe")]
pub(crate) mod stripe;
