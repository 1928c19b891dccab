//! What the driver needs from a way of reaching a controller.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use blkring_drivers::hal::Register;
use blkring_drivers::nvme::Bus;

use crate::memory::Mapper;
use crate::{Domain, RequestError, Result};

/// A controller's registers, DMA mappings and interrupts.
///
/// # Safety
/// The controller reaches every buffer of [`domain`](Self::domain) at its DMA address, coherently
/// with the caches. The mapper makes buffers of that domain. Nothing else drives the controller.
pub unsafe trait Transport: Bus + Send + Sync + 'static {
    /// The name that [`Device::driver`](crate::Device::driver) gives.
    fn driver(&self) -> &'static str;

    /// For [`PollBackoff::new`](crate::backends::poll_backoff::PollBackoff::new).
    fn peace_ns(&self) -> u64 {
        0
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

/// The driver's hold on a transport.
pub(super) struct Registers(pub(super) Arc<dyn Transport>);

// SAFETY: every call goes to the transport.
unsafe impl Bus for Registers {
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
}
