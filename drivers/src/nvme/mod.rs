//! nvme.
