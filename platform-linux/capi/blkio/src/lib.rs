//! The C interface of libblkio 1.5, on [`blkring::Device`]. `include/blkio.h` declares it.
//!
//! The exported functions are called only from C. The header states the preconditions on their
//! arguments, on which the `unsafe` code in this crate relies.

mod control;
mod drivers;
mod error;
mod instance;
mod properties;
mod queue;
mod regions;
mod requests;
