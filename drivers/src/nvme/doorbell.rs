//! Doorbells, and their shadows in memory (Base B.5), which spare an emulated controller a trap.

use super::Bus;
use super::dma::Dma;
use super::spec::registers::DOORBELLS;
use crate::hal::{Register, barrier};

/// The two pages of a Doorbell Buffer Config command.
#[derive(Clone, Copy)]
pub(super) struct ShadowPages {
    pub(super) values: Dma,
    pub(super) event_indices: Dma,
}

#[derive(Clone, Copy)]
struct Shadow {
    value: Dma,
    event_index: Dma,
    last: u16,
    /// Controllers disagree on whether the admin queue has a shadow, so it gets both.
    always_ring: bool,
}

pub(super) struct Doorbell {
    register: Option<Register<u32>>,
    offset: usize,
    shadow: Option<Shadow>,
}

impl Doorbell {
    /// Doorbell `index`: twice the queue id for a tail, and one more for a head.
    pub(super) fn new(
        bus: &impl Bus,
        index: usize,
        stride_bytes: usize,
        pages: Option<ShadowPages>,
    ) -> Self {
        let distance = index * stride_bytes;
        let shadow = pages.map(|pages| Shadow {
            value: pages.values.part(distance, 4),
            event_index: pages.event_indices.part(distance, 4),
            last: 0,
            always_ring: index < 2,
        });
        Self { register: bus.map(DOORBELLS + distance), offset: DOORBELLS + distance, shadow }
    }

    /// Forgets what an earlier queue with this id left behind.
    pub(super) fn clear(&mut self) {
        if let Some(shadow) = &mut self.shadow {
            shadow.value.zero();
            shadow.event_index.zero();
            shadow.last = 0;
        }
    }

    /// Publishes everything written so far, and then `index`.
    #[inline]
    pub(super) fn ring(&mut self, bus: &impl Bus, index: u16) {
        barrier::release();
        if self.shadow.as_mut().is_some_and(|shadow| !shadow.publish(index)) {
            return;
        }
        match &self.register {
            Some(register) => register.write(index.into()),
            None => self.ring_unmapped(bus, index),
        }
    }

    #[cold]
    fn ring_unmapped(&self, bus: &impl Bus, index: u16) {
        // The commands then stay in flight, and the check for slow ones meets the same error.
        _ = bus.write(self.offset, index.into());
    }
}

impl Shadow {
    /// Stores `index`, and returns whether it has passed the one that the controller waits for.
    #[inline]
    fn publish(&mut self, index: u16) -> bool {
        // SAFETY: both are aligned words of the controller's shadow pages, which outlive its queues.
        let event = unsafe {
            self.value.cpu::<u32>().write_volatile(u32::from(index).to_le());
            barrier::full();
            u32::from_le(self.event_index.cpu::<u32>().read_volatile()) as u16
        };
        let last = core::mem::replace(&mut self.last, index);
        self.always_ring || index.wrapping_sub(event).wrapping_sub(1) < index.wrapping_sub(last)
    }
}
