//! Doorbell registers and shadow doorbells (Base B.5). A shadow doorbell is a copy in host memory,
//! which saves the trap that a register write costs on an emulated controller.

use super::Bus;
use super::dma::{DmaSlice, DmaWord};
use crate::hal::{Register, barrier};
use crate::nvme::spec::registers::DOORBELLS;

/// The two pages of a Doorbell Buffer Config command.
#[derive(Clone, Copy)]
pub(super) struct ShadowPages {
    pub(super) values: DmaSlice,
    pub(super) event_indices: DmaSlice,
}

#[derive(Clone, Copy)]
struct Shadow {
    value: DmaWord,
    event_index: DmaWord,
}

pub(super) struct Doorbell {
    register: Option<Register<u32>>,
    shadow: Option<Shadow>,
    /// The register's offset in the BAR.
    offset: u32,
    /// The index that the shadow doorbell has.
    last: u16,
    /// Set for the admin queue. Controllers disagree on whether it uses shadow doorbells, so both
    /// the shadow and the register are always written.
    always_ring: bool,
}

impl Doorbell {
    /// Doorbell `index`: twice the queue id for a tail, and one more for a head.
    pub(super) fn new(
        bus: &impl Bus,
        index: usize,
        stride_bytes: usize,
        pages: Option<ShadowPages>,
    ) -> Self {
        let offset_bytes = index * stride_bytes;
        let shadow = pages.map(|pages| Shadow {
            value: DmaWord::at(pages.values, offset_bytes),
            event_index: DmaWord::at(pages.event_indices, offset_bytes),
        });
        Self {
            register: bus.map(DOORBELLS + offset_bytes),
            offset: (DOORBELLS + offset_bytes) as u32,
            last: 0,
            always_ring: index < 2,
            shadow,
        }
    }

    /// Clears the shadow values that an earlier queue with the same id left behind.
    pub(super) fn clear(&mut self) {
        if let Some(shadow) = &mut self.shadow {
            shadow.value.write(0);
            shadow.event_index.write(0);
            self.last = 0;
        }
    }

    /// Writes `index` to the doorbell, ordered after all earlier accesses to the queue's memory.
    #[inline]
    pub(super) fn ring(&mut self, bus: &impl Bus, index: u16) {
        barrier::release();
        if self.shadow.is_some_and(|shadow| !self.update_and_need_event(shadow, index)) {
            return;
        }
        match &self.register {
            Some(register) => register.write(index.into()),
            None => self.ring_unmapped(bus, index),
        }
    }

    #[cold]
    fn ring_unmapped(&self, bus: &impl Bus, index: u16) {
        // If the write fails, the commands stay in flight. The status check for slow commands then
        // fails with the same error and starts recovery.
        _ = bus.write(self.offset as usize, index.into());
    }

    /// Stores `index` in the shadow doorbell. Returns whether the register must be written too,
    /// which is when `index` has passed the controller's EventIdx.
    #[inline]
    fn update_and_need_event(&mut self, shadow: Shadow, index: u16) -> bool {
        shadow.value.write(index.into());
        barrier::full();
        let event = shadow.event_index.read() as u16;
        let last = core::mem::replace(&mut self.last, index);
        self.always_ring || index.wrapping_sub(event).wrapping_sub(1) < index.wrapping_sub(last)
    }
}
