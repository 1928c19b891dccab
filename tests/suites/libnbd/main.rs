//! Tests of libnbd.
