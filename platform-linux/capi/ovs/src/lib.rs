//! The C interface of libovsvolumedriver, on blkring's volumes. `docs/libovsvolumedriver.md` is
//! the manual.
//!
//! Only C calls the exported functions, and `volumedriver.h` says what their arguments must be. A
//! pointer argument that must be valid or NULL is therefore declared as an `Option` of a reference.

mod aio;
mod attributes;
mod buffers;
mod completion;
mod context;
mod engine;
mod ffi;
mod heap;
mod io;
mod latch;
mod pool;
mod snapshots;
mod volumes;
