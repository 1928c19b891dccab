//! Zoned storage: the state machine and its table, the RAM disk, and real zoned devices.

mod ram_disk;
