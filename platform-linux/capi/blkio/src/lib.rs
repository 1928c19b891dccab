//! The C interface of libblkio.
