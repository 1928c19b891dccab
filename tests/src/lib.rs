//! What the test suites share: assertions, device models and the testbed.

pub mod allocations;
pub mod c_library;
pub mod cache_model;
pub mod ceph;
pub mod conformance;
pub mod fuzz;
pub mod guest;
pub mod management;
pub mod nbd;
pub mod nvme_commands;
pub mod nvme_model;
pub mod programs;
pub mod virtio_model;
pub mod zoned;
