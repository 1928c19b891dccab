//! The model as a transport, in the driver's own process.

#![allow(unsafe_code, reason = "implements the unsafe traits `Bus`, `Transport` and `Mapper`")]

use std::os::fd::BorrowedFd;
use std::ptr::NonNull;
use std::sync::Arc;

use blkring::backend::{Mapped, Mapper, Span};
use blkring::nvme::Transport;
use blkring::{Domain, MemoryRules, RequestError, Result};
use blkring_drivers::hal::{Mmio, Register};
use blkring_drivers::nvme::Bus;

use super::Model;
use crate::fuzz::MessageKind;

/// Added to every CPU address to make the DMA address, so that a driver that puts a CPU address in
/// a command fails. It is a multiple of 4 KiB but of no larger page size.
const DMA_OFFSET: u64 = 1 << 48 | 1 << 12;

// SAFETY: the BAR stays mapped as long as any clone of the model exists, and an isolated model
// processes no commands.
unsafe impl Bus for Model {
    fn size(&self) -> usize {
        self.lock().config.bar_bytes
    }

    fn read(&self, offset: usize) -> Result<u32, RequestError> {
        let mut controller = self.lock();
        let mut value = controller.read_register(offset).to_le_bytes();
        controller.faults.mutator.edit(MessageKind::Setup, &mut value);
        Ok(u32::from_le_bytes(value))
    }

    fn write(&self, offset: usize, value: u32) -> Result<(), RequestError> {
        self.lock().write_register(offset, value);
        Ok(())
    }

    fn map(&self, offset: usize) -> Option<Register<u32>> {
        let controller = self.lock();
        let bar = controller.bar.bytes();
        // SAFETY: the BAR stays mapped as long as the model, which accesses its words only
        // atomically.
        let bar = unsafe { Mmio::new(bar.cast(), bar.len()) };
        bar.register(offset).filter(|_| controller.config.mapped_doorbells)
    }

    fn isolate(&self) -> bool {
        let mut controller = self.lock();
        controller.stats.isolated = !controller.faults.cannot_isolate;
        controller.stats.isolated
    }
}

// SAFETY: only this model's mapper makes buffers of its domain, and the model accesses them with
// the CPU, so its DMA is coherent.
unsafe impl Transport for Model {
    fn driver(&self) -> &'static str {
        "nvme-model"
    }

    fn pci_id(&self) -> Result<Option<(u16, u16)>> {
        Ok(self.lock().config.pci_id)
    }

    fn domain(&self) -> Domain {
        self.domain
    }

    fn mapper(&self) -> Arc<dyn Mapper> {
        Arc::new(self.clone())
    }

    fn enable_vectors(&self, wanted: u16) -> Result<u16> {
        Ok(wanted.min(self.lock().config.vectors))
    }

    fn route_vector(&self, vector: u16, eventfd: BorrowedFd<'_>) -> Result<()> {
        self.lock().vectors.insert(vector, eventfd.try_clone_to_owned()?);
        Ok(())
    }
}

// SAFETY: the domain is unique to this model, which translates each DMA address that `map` returns
// until it is unmapped.
unsafe impl Mapper for Model {
    fn rules(&self) -> MemoryRules {
        MemoryRules::default()
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        let dma_address = span.start.addr().get() as u64 + DMA_OFFSET;
        // SAFETY: `Mapper::map` requires the span to stay valid until `unmap`, which removes it
        // from the model.
        unsafe {
            self.lock().memory.map(dma_address, NonNull::slice_from_raw_parts(span.start, span.len))
        };
        Ok(Mapped { domain: self.domain, dma_address, key: 0 })
    }

    unsafe fn unmap(&self, _: Span<'_>, mapped: Mapped) -> Result<()> {
        self.lock().unmap(mapped.dma_address);
        Ok(())
    }
}
