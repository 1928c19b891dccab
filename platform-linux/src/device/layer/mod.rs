//! Devices that are stacked on other devices, written in safe code. `docs/layers.md` is the manual.
//!
//! A [`Layer`] describes the new device, and a [`LayerQueue`] forwards each of its requests, whole
//! or in parts, to the devices beneath. [`Device::from_layer`](crate::Device::from_layer) supplies
//! the rest: memory that all those devices accept, and every way of waiting.
//!
//! ```
//! use blkring::layer::{Io, Layer, LayerQueue};
//! use blkring::{Device, RequestError, Result};
//!
//! /// Forwards everything unchanged.
//! struct Passthrough;
//!
//! impl Layer for Passthrough {
//!     type Queue = Self;
//!
//!     fn name(&self) -> &'static str {
//!         "passthrough"
//!     }
//!
//!     fn queue(&self, _depth: usize) -> Result<Self> {
//!         Ok(Self)
//!     }
//! }
//!
//! impl LayerQueue for Passthrough {
//!     fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
//!         io.forward(0, io.command().offset)
//!     }
//! }
//!
//! let device = Device::from_layer(Passthrough, vec![blkring::open("mem:")?])?;
//! device.write_at(0, b"hello")?;
//! # Ok::<(), blkring::Error>(())
//! ```

mod backend;
mod channel;
mod io;
mod parts;

pub use io::Io;

use crate::{Limits, RequestError, Result, Value};

/// A device that is stacked on one or more others.
pub trait Layer: Send + Sync + 'static {
    /// The layer's state for one queue.
    type Queue: LayerQueue;

    /// The name that [`Device::driver`](crate::Device::driver) returns.
    fn name(&self) -> &'static str;

    /// Changes the limits of the new device. They start as what all devices beneath have in common:
    /// the smallest capacity, the largest alignments, and the optional commands that all support.
    ///
    /// A layer that transforms data must clear `max_write_zeroes` and `extents`. A layer on a zoned
    /// device must set `zones`. The limits are read once, so the device's size is fixed.
    fn adjust_limits(&self, _limits: &mut Limits) {}

    /// Creates the state for a queue on which at most `depth` requests are in flight.
    ///
    /// # Errors
    /// Any error, which [`Device::queue`](crate::Device::queue) then returns.
    fn queue(&self, depth: usize) -> Result<Self::Queue>;

    /// Properties for [`Device::properties`](crate::Device::properties) and `blkring info`.
    fn properties(&self) -> Vec<(&'static str, Value)> {
        Vec::new()
    }
}

/// Carries out the requests of one queue, by sending parts to the devices beneath.
///
/// Both methods run inside the queue's `poll`, and must not block. If a call sends parts,
/// [`finish`](Self::finish) is called once they have all completed. If it sends none, the request
/// completes with the call's result. So each request completes exactly once, and only after the
/// devices beneath have finished with its memory.
pub trait LayerQueue: Send + 'static {
    /// Starts a request. It is aligned, in range and within the layer's limits.
    ///
    /// # Errors
    /// An error fails the request. If parts have been sent already, it is passed to `finish`.
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError>;

    /// Called when all parts have completed, with the first error, or else the last part's value.
    /// It may send further parts, for example to retry on another device.
    ///
    /// # Errors
    /// An error fails the request. If this call has sent parts, it is passed to the next call.
    fn finish(
        &mut self,
        _io: &mut Io<'_>,
        result: Result<u64, RequestError>,
    ) -> Result<u64, RequestError> {
        result
    }
}
