//! Tests of nbd.
