//! Places memory on a NUMA node.

#![allow(unsafe_code, reason = "calls mbind and get_mempolicy")]

use std::path::Path;
use std::ptr::{self, NonNull};

use libc::{c_int, c_ulong};

use super::sysfs::read;

/// Whether this thread has a memory policy of its own, as under `numactl --membind`.
pub(crate) fn thread_has_policy() -> bool {
    let (mut mode, null) = (libc::MPOL_DEFAULT, ptr::null_mut::<c_ulong>());
    let (mode_pointer, zero): (*mut c_int, c_ulong) = (&raw mut mode, 0);
    // SAFETY: without a node mask, the kernel writes only `mode`.
    unsafe { libc::syscall(libc::SYS_get_mempolicy, mode_pointer, null, zero, null, zero) };
    mode != libc::MPOL_DEFAULT
}

/// Makes the pages of a new mapping come from `node` for as long as that has any. It is only a
/// preference, so it does nothing if the kernel has no NUMA support or a sandbox forbids the call.
pub(crate) fn prefer_node(start: NonNull<u8>, len: usize, node: u32) {
    let mut mask: Vec<c_ulong> = vec![0; (node / c_ulong::BITS) as usize];
    mask.push(1 << (node % c_ulong::BITS));
    // The kernel reads one bit fewer than it is told.
    let mask_bits = mask.len() as c_ulong * c_ulong::from(c_ulong::BITS) + 1;
    let (mode, flags): (c_ulong, c_ulong) = (libc::MPOL_PREFERRED as c_ulong, 0);
    // SAFETY: the kernel only reads the mask, and a policy changes no memory's contents.
    unsafe { libc::syscall(libc::SYS_mbind, start, len, mode, mask.as_ptr(), mask_bits, flags) };
}

/// How many reserved huge pages of 2 MiB are free on `node`, if sysfs tells.
pub(crate) fn free_huge_pages(node: u32) -> Option<usize> {
    let path = format!("/sys/devices/system/node/node{node}/hugepages/hugepages-2048kB");
    read(&Path::new(&path).join("free_hugepages"))?.parse().ok()
}
