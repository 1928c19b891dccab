//! The tests that only `tests/extended` runs: those that are slow, and those that need packages
//! from Debian's backports. The suite has `test = false`, so cargo runs it only when it is named.

mod nvme_placement;
mod qtest;
mod vfio_routes;
mod zoned_virtio;
