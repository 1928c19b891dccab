//! The PCIe transport: controller registers in BAR 0, queues in host memory, and doorbells.

mod bus;
mod controller;
mod data_pointer;
mod dma;
mod doorbell;
mod pages;
mod queue;
mod queue_pair;

pub use bus::Bus;
pub use controller::{Config, Controller, EventMonitor, PendingAdmin};
pub use queue::{IoQueue, OwnedQueue};
