//! Tests of nvme.
