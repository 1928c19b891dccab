//! The NVMe driver, zoned namespaces included. It needs no allocator and no interrupts.
//!
//! A [`Controller`] owns the registers and the admin queue, and is shared by reference. Each
//! [`IoQueue`] is a [`Driver`](blkring_core::driver::Driver) for one [`Namespace`], and belongs to
//! one thread.
//!
//! ```no_run
//! use blkring_core::{Buffer, Error, Queue, Request, Slot};
//! use blkring_drivers::hal::{Hal, Mmio};
//! use blkring_drivers::nvme::{Config, Controller};
//!
//! fn first_block(bar0: Mmio, hal: impl Hal, buffer: Buffer) -> Result<Option<Buffer>, Error> {
//!     // SAFETY: `hal` gives out memory that the controller behind `bar0` can reach.
//!     let controller = unsafe { Controller::new(bar0, hal, Config::default()) }?;
//!     let namespace = controller.namespace(1)?;
//!     let mut slots = [const { Slot::new() }; 32];
//!     let mut queue = Queue::new(controller.queue(&namespace, 32, None)?, &mut slots)?;
//!     let completion = queue.execute(Request::read(0, buffer))?;
//!     completion.result?;
//!     Ok(completion.into_buffer())
//! }
//! ```
//!
//! To follow a read from submission to completion, open `queue/mod.rs`.

// What any way of sending NVMe commands needs.
mod encode;
mod namespace;
pub mod spec;
mod status;
mod zones;

// A controller on PCI.
mod bus;
mod controller;
mod data_pointer;
mod dma;
mod doorbell;
mod queue;
mod rings;

pub use bus::Bus;
pub use controller::{Config, Controller};
pub use encode::{passthrough, passthrough_command};
pub use namespace::Namespace;
pub use queue::IoQueue;
