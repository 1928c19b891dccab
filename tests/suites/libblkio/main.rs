//! Tests of libblkio.
