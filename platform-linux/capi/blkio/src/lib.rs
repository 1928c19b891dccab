//! The C interface of libblkio 1.5, on [`blkring::Device`]. `include/blkio.h` declares it.
//!
//! Only C calls the exported functions, and the header says what their arguments must hold.

mod control;
mod drivers;
mod error;
mod instance;
mod properties;
mod queue;
mod regions;
mod requests;
