//! Ceph: RADOS objects, through librados, which is loaded when it is first needed.

#![expect(dead_code, reason = "the object calls are still to come")]

mod cluster;
mod config;
mod ffi;
#[cfg(test)]
mod header;
mod library;
mod pool;
mod session;
mod sys;

pub use cluster::Cluster;
pub use config::Config;
pub use pool::Pool;
