//! The state machine of one zone, as pure functions from a zone to its successor.
//!
//! The limits on open and active zones are checked separately, in `resources`.

use super::ZoneState::{
    Closed, Empty, ExplicitlyOpen, Full, ImplicitlyOpen, NoWritePointer, Offline, ReadOnly,
};
use super::{Zone, ZoneAction, ZoneState, ZoneType};
use crate::ErrorKind;

impl ZoneState {
    /// Whether a zone in this state counts against the limit on open zones.
    pub fn is_open(self) -> bool {
        matches!(self, ImplicitlyOpen | ExplicitlyOpen)
    }

    /// Whether a zone in this state counts against the limit on active zones.
    pub fn is_active(self) -> bool {
        self.is_open() || self == Closed
    }
}

impl ZoneAction {
    /// Whether the action's all-zones form applies to a zone in `state`.
    pub fn selects(self, state: ZoneState) -> bool {
        match self {
            Self::Open => state == Closed,
            Self::Close => state.is_open(),
            Self::Finish => state.is_active(),
            Self::Reset => state.is_active() || state == Full,
        }
    }
}

impl Zone {
    /// How many more bytes fit at the write pointer: 0 in a zone that has none.
    pub fn remaining(&self) -> u64 {
        if self.has_pointer() { self.writable_end().saturating_sub(self.write_pointer) } else { 0 }
    }

    pub(super) fn has_pointer(&self) -> bool {
        self.state == Empty || self.state.is_active()
    }

    pub(super) fn writable_end(&self) -> u64 {
        self.start.saturating_add(self.capacity)
    }

    /// The zone after `action`. Asking for the state it is in already succeeds.
    pub(super) fn after(self, action: ZoneAction) -> Result<Self, ErrorKind> {
        let (state, write_pointer) = match (action, self.state) {
            (_, NoWritePointer | ReadOnly | Offline)
            | (ZoneAction::Open | ZoneAction::Close, Full)
            | (ZoneAction::Close, Empty) => return Err(ErrorKind::ZoneTransition),
            (ZoneAction::Open, _) => (ExplicitlyOpen, self.write_pointer),
            (ZoneAction::Close, _) => (Closed, self.write_pointer),
            (ZoneAction::Finish, _) => (Full, self.writable_end()),
            (ZoneAction::Reset, _) => (Empty, self.start),
        };
        let reset_recommended = self.reset_recommended && state != Empty;
        Ok(Self { state, write_pointer, reset_recommended, ..self })
    }

    /// The zone after a write from `offset`, which lies in it, to `end`.
    pub(super) fn after_write(self, offset: u64, end: u64) -> Result<Self, ErrorKind> {
        let is_strict = self.kind == ZoneType::SequentialRequired;
        match self.state {
            Offline => return Err(ErrorKind::ZoneOffline),
            ReadOnly => return Err(ErrorKind::ZoneReadOnly),
            Full if is_strict => return Err(ErrorKind::ZoneFull),
            _ if is_strict && offset != self.write_pointer => {
                return Err(ErrorKind::OffWritePointer);
            }
            _ if end > self.writable_end() => return Err(ErrorKind::ZoneBoundary),
            NoWritePointer | Full => return Ok(self),
            Empty | ImplicitlyOpen | ExplicitlyOpen | Closed => {}
        }
        let state = match self.state {
            _ if end == self.writable_end() => Full,
            ExplicitlyOpen => ExplicitlyOpen,
            _ => ImplicitlyOpen,
        };
        Ok(Self { state, write_pointer: self.write_pointer.max(end), ..self })
    }

    /// The zone after an append of `len` bytes, which lands at its present write pointer.
    pub(super) fn after_append(self, len: u64) -> Result<Self, ErrorKind> {
        match self.state {
            NoWritePointer => Err(ErrorKind::ZoneTransition),
            Full => Err(ErrorKind::ZoneFull),
            _ => self.after_write(self.write_pointer, self.write_pointer + len),
        }
    }
}
