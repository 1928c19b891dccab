//! VFIO and the NVMe driver over it, against a made-up sysfs and in the guest.

mod fake_sysfs;
mod harness;
mod system;
