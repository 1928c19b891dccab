//! Tests of virtio.
