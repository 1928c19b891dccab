//! The `blkring` command, run as its users run it.

mod bench;
mod claim;
mod claim_guest;
mod common;
mod copy;
mod copy_disks;
mod copy_failures;
mod copy_lengths;
mod copy_memory;
mod guest;
mod info;
mod nbd;
mod nvme;
mod nvme_guest;
mod read_write;
mod selftest;
mod serve;
mod shell;
mod volume;
mod zero;
mod zone;
