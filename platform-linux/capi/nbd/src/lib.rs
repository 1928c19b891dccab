//! The C interface of libnbd.
