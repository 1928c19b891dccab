//! What the drivers need from the machine, through VFIO.

use std::sync::Arc;
use std::time::Duration;

use blkring_drivers::hal::Hal;

use super::Function;
use crate::{Buffer, Domain, RequestError, backend};

/// A driver's hold on a [`Function`], which keeps its registers mapped.
#[derive(Clone)]
pub(crate) struct VfioHal(pub(crate) Arc<Function>);

// SAFETY: only the container's mapper makes buffers of its domain, and it maps whole pages for as
// long as they live. VFIO refuses a device whose DMA is not coherent.
unsafe impl Hal for VfioHal {
    fn domain(&self) -> Domain {
        self.0.domain()
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        Ok(self.0.allocate(len, alignment)?)
    }

    fn now(&self) -> Duration {
        backend::now()
    }

    fn pause(&self) {
        std::thread::sleep(Duration::from_micros(20));
    }
}
