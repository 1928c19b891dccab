//! The limits on open and active zones. An open zone counts against both, and a closed zone only
//! against the active limit.

use super::ZoneState;
use crate::{ErrorKind, ZoneLimits};

/// How many zones are in each of the active states.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Resources {
    implicit: u32,
    explicit: u32,
    closed: u32,
}

impl Resources {
    pub(super) fn open(&self) -> u32 {
        self.implicit + self.explicit
    }

    pub(super) fn active(&self) -> u32 {
        self.open() + self.closed
    }

    /// Records that one zone has changed its state.
    pub(super) fn transfer(&mut self, from: ZoneState, to: ZoneState) {
        if let Some(count) = self.count_of(from) {
            *count -= 1;
        }
        if let Some(count) = self.count_of(to) {
            *count += 1;
        }
    }

    fn count_of(&mut self, state: ZoneState) -> Option<&mut u32> {
        match state {
            ZoneState::ImplicitlyOpen => Some(&mut self.implicit),
            ZoneState::ExplicitlyOpen => Some(&mut self.explicit),
            ZoneState::Closed => Some(&mut self.closed),
            _ => None,
        }
    }

    /// Whether a zone in `state` may be opened. Implicitly open zones are no obstacle, since the
    /// device closes one to make room.
    pub(super) fn check_can_open(
        &self,
        limits: &ZoneLimits,
        state: ZoneState,
    ) -> Result<(), ErrorKind> {
        match state {
            ZoneState::Empty if exceeds(self.active() + 1, limits.max_active) => {
                Err(ErrorKind::TooManyActiveZones)
            }
            ZoneState::Empty | ZoneState::Closed => self.check_open_limit(limits, 1),
            _ => Ok(()),
        }
    }

    /// Whether every closed zone may be opened.
    pub(super) fn check_can_open_all_closed(&self, limits: &ZoneLimits) -> Result<(), ErrorKind> {
        self.check_open_limit(limits, self.closed)
    }

    fn check_open_limit(&self, limits: &ZoneLimits, count: u32) -> Result<(), ErrorKind> {
        if exceeds(self.explicit + count, limits.max_open) {
            return Err(ErrorKind::TooManyOpenZones);
        }
        Ok(())
    }

    /// Whether a zone has to be closed for `more` others to be open too.
    pub(super) fn exceeds_open_limit(&self, limits: &ZoneLimits, more: u32) -> bool {
        exceeds(self.open() + more, limits.max_open)
    }
}

/// A limit of 0 is no limit.
fn exceeds(count: u32, limit: u32) -> bool {
    limit != 0 && count > limit
}
