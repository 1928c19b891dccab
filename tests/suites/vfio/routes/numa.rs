//! The placement of a device's memory, in a guest with two NUMA nodes.

#![allow(unsafe_code, reason = "makes the system calls for NUMA policies")]

use std::ptr;

use blkring::Request;
use blkring_tests::guest::shell;

use super::Disk;

/// The node that has the page at `address`.
pub(super) fn node_of(address: *const u8) -> u32 {
    const NODE_OF_ADDRESS: usize = 3;
    let mut node = u32::MAX;
    let no_mask = ptr::null_mut::<u64>();
    // SAFETY: the kernel writes only `node`.
    let result = unsafe {
        libc::syscall(
            libc::SYS_get_mempolicy,
            &raw mut node,
            no_mask,
            0usize,
            address,
            NODE_OF_ADDRESS,
        )
    };
    assert_eq!(result, 0);
    node
}

/// Makes the kernel report the device on `node`. The guest's firmware gives its slots none.
fn attach_to_node(disk: Disk, node: u32) {
    shell(&format!("echo {node} >{}/numa_node", disk.sysfs()));
}

/// Each node is tried in turn, so the node of the CPU cannot pass for that of the device.
pub(crate) fn rings_and_buffers_are_on_the_devices_node(disk: Disk) {
    for node in [1, 0] {
        attach_to_node(disk, node);
        let device = disk.open();
        assert_eq!(device.property("numa-node"), Some(node.into()));
        let mut queue = device.queue(8).unwrap();

        // So far the driver has allocated only its rings and tables.
        let areas = std::fs::read_to_string("/proc/self/numa_maps").unwrap();
        let placed: Vec<_> = areas.lines().filter(|area| area.contains(" prefer")).collect();
        let has_pages_on = |area: &str, node| area.contains(&format!(" N{node}="));
        let is_right = |area: &&str| has_pages_on(area, node) && !has_pages_on(area, 1 - node);
        assert!(!placed.is_empty() && placed.iter().all(is_right), "{areas}");

        for len in [4096, 2 << 20] {
            let read = queue.execute(Request::read(0, device.buffer(len).unwrap())).unwrap();
            let bytes = read.bytes().unwrap();
            assert_eq!([&bytes[0], &bytes[len - 1]].map(|byte| node_of(byte)), [node; 2]);
        }
    }
}

/// Needs an IOMMU, because only then can ordinary pages stand in for huge ones.
pub(crate) fn huge_pages_of_another_node_are_passed_over(disk: Disk) {
    let pool = "/sys/devices/system/node/node0/hugepages/hugepages-2048kB/nr_hugepages";
    shell(&format!("echo 0 >/proc/sys/vm/nr_hugepages; echo 2 >{pool}"));
    attach_to_node(disk, 1);
    assert_eq!(node_of(disk.open().buffer(2 << 20).unwrap().as_ptr()), 1);
}

pub(crate) fn the_programs_own_policy_wins(disk: Disk) {
    attach_to_node(disk, 1);
    let device = disk.open();
    let allocate_on_node_0 = || {
        // SAFETY: the kernel only reads the mask.
        let result =
            unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_BIND, &1u64, 64usize) };
        assert_eq!(result, 0);
        device.buffer(1 << 20).unwrap()
    };
    let buffer = std::thread::scope(|scope| scope.spawn(allocate_on_node_0).join().unwrap());
    assert_eq!(node_of(buffer.as_ptr()), 0);
}
