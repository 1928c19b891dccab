//! The NVMe driver, zoned namespaces included. It needs no allocator and no interrupts.
//!
//! A [`Controller`] owns the registers and the admin queue, and is shared by reference. Each
//! [`IoQueue`] is a [`Driver`](blkring_core::driver::Driver) for one [`Namespace`], and belongs to
//! one thread. An [`OwnedQueue`] holds an `Rc` or an `Arc` of its controller instead of a reference.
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
//! The driver has three layers, each of which uses only those before it:
//!
//! - [`spec`] has the specification's data structures and constants.
//! - `commands` has everything that is independent of the transport: admin commands over any admin
//!   queue, the translation of requests into I/O commands, and status decoding.
//! - `pcie` is the PCIe transport: registers, queues in host memory, doorbells, PRPs and SGLs.
//!
//! To follow a read from submission to completion, open `pcie/queue/mod.rs`.

mod commands;
mod pcie;
mod quirks;
pub mod spec;

// For transports outside this crate, such as passthrough to the Linux driver.
#[doc(hidden)]
pub use commands::{
    AdminQueue, CommandData, SHORT_REPORT_BYTES, active_namespaces, health_log,
    identify_controller, set_number_of_queues,
};
pub use commands::{
    BlockFormat, Checks, CommandLimits, Event, Feature, FeatureSelect, FormatOptions, Guard,
    LogPage, Namespace, Protection, ProtectionType, SecureErase, passthrough, request,
};
#[doc(hidden)]
pub use commands::{
    FormatLease, FormatLock, JobScratch, LIST_BYTES, format, get_feature, log_page, set_feature,
};
pub use pcie::{Bus, Config, Controller, EventMonitor, IoQueue, OwnedQueue, PendingAdmin};
pub use quirks::Quirks;
