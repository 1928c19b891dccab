//! Zoned storage: the state machine and its table, the RAM disk, and real zoned devices.

mod example;
mod guest;
mod ordering;
mod ram_disk;
mod scale;
mod table;
