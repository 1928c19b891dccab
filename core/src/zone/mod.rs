//! Zoned storage: how zones are described, the rules they follow, and a table that tracks them.
//!
//! The rules are those of the NVMe Zoned Namespace Command Set. Conventional and
//! sequential-preferred zones, which it lacks, follow virtio-blk and ZBC.

mod machine;
mod record;
mod resources;
mod table;

pub use record::{Zone, ZoneAction, ZoneState, ZoneType};
pub use table::{ZoneSlot, ZoneTable};
