//! Zoned storage.

mod record;

pub use record::{Zone, ZoneAction, ZoneState, ZoneType};
