//! Tests of vfio.
