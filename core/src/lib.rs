//! Request and completion queues for polled block I/O. No `std`, no `alloc`, no threads, no clock.
//!
//! A [`Queue`] connects a [`Driver`](driver::Driver) to a fixed table of [`Slot`]s. A [`Request`]
//! takes ownership of its [`Buffer`], and the [`Completion`] returns it.
//!
//! ```
//! use blkring_core::devices::NullDevice;
//! use blkring_core::{Queue, Region, Request, Slot};
//!
//! # let memory: &'static mut [u8] = vec![0; 8192].leak();
//! let mut region = Region::from_static(memory)?;
//! let mut slots = [const { Slot::new() }; 8];
//! let mut queue = Queue::new(NullDevice::new(1 << 30), &mut slots)?;
//!
//! queue.submit(Request::read(0, region.take(4096)?).user_data(7))?;
//! queue.poll();
//! let completion = queue.pop().expect("the null device answers at once");
//! assert_eq!((completion.user_data, completion.result), (7, Ok(0)));
//! assert_eq!(completion.into_buffer().map(|buffer| buffer.len()), Some(4096));
//! # Ok::<(), blkring_core::Error>(())
//! ```
#![no_std]

#[cfg(any(test, feature = "std"))]
extern crate std;

mod buffer;
mod completion;
pub mod devices;
mod disk;
mod error;
mod extent;
#[cfg(feature = "async")]
mod futures;
mod limits;
mod nvme_op;
mod queue;
mod request;
mod submission;
pub mod zone;

pub use buffer::{Buffer, BufferList, BufferPool, Domain, Region, SharedBuffer};
pub use completion::Completion;
#[doc(hidden)]
pub use disk::AlignedTransfer;
pub use disk::Disk;
#[cfg(feature = "async")]
pub use disk::{AsyncDisk, Progress};
pub use error::{Error, ErrorKind, Status};
pub use extent::Extent;
#[cfg(feature = "async")]
pub use futures::{AsyncQueue, Interrupt};
pub use limits::{Limits, ZoneLimits};
pub use queue::{BlockQueue, Counters, Full, MAX_DEPTH, Queue, Slot, Slots};
pub use request::{Command, Flags, Op, Request};

/// The trait that a driver implements, and the types through which it receives commands.
pub mod driver {
    #[doc(hidden)]
    pub use crate::nvme_op::NvmeOp;
    pub use crate::queue::{Driver, Job, Jobs, Tag, Watchdog};
}

/// Unowned views of memory, for drivers and for programs with their own allocator.
pub mod raw {
    pub use crate::buffer::{RegionHeader, Segment, Segments};
}
