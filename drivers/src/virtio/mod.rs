//! A virtio-blk driver with split and packed virtqueues, over any [`Transport`].
//!
//! docs/virtio.md is the manual. Section numbers in this module refer to the virtio 1.2
//! specification.
//!
//! ```no_run
//! use blkring_core::{Buffer, Error, Request, Slot};
//! use blkring_drivers::hal::{Hal, Mmio};
//! use blkring_drivers::virtio::{Config, Device, MmioTransport};
//!
//! fn read_start(registers: Mmio, hal: impl Hal, buffer: Buffer) -> Result<u64, Error> {
//!     // SAFETY: `hal` gives out memory that the device behind `registers` can reach.
//!     let device = unsafe { Device::new(MmioTransport::new(registers)?, hal, Config::default()) }?;
//!     let mut slots = [const { Slot::new() }; 32];
//!     let mut queue = device.queue(&mut slots)?;
//!     queue.execute(Request::read(0, buffer))?.result
//! }
//! ```

mod commands;
mod config;
mod device;
mod diagnosis;
mod hal_adapter;
mod limits;
mod memory;
mod negotiate;
mod pages;
mod probe;
mod queue;
mod requests;
mod ring;
#[doc(hidden)]
pub mod spec;
mod state;
mod transport;
mod zones;

pub use config::{Config, Info, MAX_QUEUES};
pub use device::Device;
pub use hal_adapter::HalAdapter;
pub use queue::QueueDriver;
pub use spec::{Features, Status};
pub use transport::{Adapter, MmioTransport, PciTransport, RingAddresses, Transport};
