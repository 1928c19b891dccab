//! The C interface of libovsvolumedriver, on blkring's volumes. `docs/libovsvolumedriver.md` is
//! the manual.
//!
//! Only C calls the exported functions, and `volumedriver.h` says what their arguments must be.
//! That is why a pointer appears here as an `Option` of a reference.

mod aio;
mod attributes;
mod buffers;
mod call;
mod completion;
mod context;
mod engine;
mod heap;
mod io;
mod latch;
mod snapshots;
mod source;
mod volumes;
