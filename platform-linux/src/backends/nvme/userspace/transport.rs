//! The interface to a PCIe controller, whether it is reached through VFIO or through vfio-user.

#![allow(unsafe_code, reason = "`Transport` and `Bus` are unsafe traits")]

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::task::Poll;

use blkring_drivers::hal::Register;
use blkring_drivers::nvme::Bus;

use crate::memory::Mapper;
use crate::{Domain, RequestError, Result, Value};

/// A controller's registers, DMA mappings and interrupts.
///
/// # Safety
/// The controller must reach every buffer of [`domain`](Self::domain) at its DMA address,
/// coherently with the CPU's caches. The mapper must make buffers of that domain. Nothing else may
/// drive the controller.
pub unsafe trait Transport: Bus + Send + Sync + 'static {
    /// The name that [`Device::driver`](crate::Device::driver) gives.
    fn driver(&self) -> &'static str;

    /// What the transport adds to the properties of each namespace.
    fn properties(&self) -> Vec<(&'static str, Value)> {
        Vec::new()
    }

    /// How long to back off between polls of the completion queue, for each command in flight. It
    /// is 0 for hardware, and helps only where another CPU emulates the controller.
    fn poll_backoff_ns(&self) -> u64 {
        0
    }

    /// The vendor id and the device id from PCI configuration space, which select the quirks.
    fn pci_id(&self) -> Result<Option<(u16, u16)>> {
        Ok(None)
    }

    /// The domain of the memory that the controller can reach.
    fn domain(&self) -> Domain;

    /// Maps memory for the controller.
    fn mapper(&self) -> Arc<dyn Mapper>;

    /// Turns MSI-X on with up to `wanted` vectors, and returns their number, which may be zero.
    /// Called once, before any I/O queue exists.
    fn enable_vectors(&self, wanted: u16) -> Result<u16>;

    /// Makes an enabled vector signal `eventfd` from now on.
    fn route_vector(&self, vector: u16, eventfd: BorrowedFd<'_>) -> Result<()>;
}

/// Gives the driver a shared transport as its [`Bus`].
pub(super) struct TransportBus(pub(super) Arc<dyn Transport>);

// SAFETY: every method forwards to the same transport, which is a `Bus` and which the `Arc` keeps
// alive.
unsafe impl Bus for TransportBus {
    fn size(&self) -> usize {
        self.0.size()
    }

    fn read(&self, offset: usize) -> Result<u32, RequestError> {
        self.0.read(offset)
    }

    fn write(&self, offset: usize, value: u32) -> Result<(), RequestError> {
        self.0.write(offset, value)
    }

    fn map(&self, offset: usize) -> Option<Register<u32>> {
        self.0.map(offset)
    }

    fn isolate(&self) -> bool {
        self.0.isolate()
    }

    fn poll_read(&self, offsets: [usize; 4]) -> Poll<Result<[u32; 4], RequestError>> {
        self.0.poll_read(offsets)
    }

    fn poll_isolate(&self) -> Poll<bool> {
        self.0.poll_isolate()
    }
}
