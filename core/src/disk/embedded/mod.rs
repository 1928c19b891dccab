//! Implementations of other crates' traits, each behind the feature with that crate's name.

#[cfg(feature = "block-device-driver")]
mod block_device_driver;
#[cfg(feature = "embedded-io")]
mod io;
#[cfg(feature = "embedded-io-async")]
mod io_async;
#[cfg(feature = "embedded-sdmmc")]
mod sdmmc;
