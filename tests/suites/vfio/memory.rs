//! Checks of DMA memory, bus mastering and the set-up of the IOMMU, which run in the NVMe guest.

#![allow(unsafe_code, reason = "calls the raw mapping interface, which is unsafe")]

use std::process::{Command, Stdio};
use std::ptr::NonNull;

use blkring::backend::{Mapped, Pages, Span};
use blkring::vfio::System;
use blkring::{Device, ErrorKind, Mapping, Op, Request};
use blkring_tests::conformance::{assert_holds, assert_same, buffer_with, pattern};
use blkring_tests::guest::{shell, shell_output};

use crate::nvme::{MAIN, SMALL};
use crate::{assert_fails, is_bus_master, open};

/// Set in a child process of the test. Its value names what the child does instead of the checks.
const CHILD_ACTION_VARIABLE: &str = "VFIO_TEST_CHILD_ACTION";

fn free_huge_pages() -> u32 {
    shell_output("awk '/HugePages_Free/ {print $2}' /proc/meminfo").parse().unwrap()
}

fn map(device: &Device, span: Span<'_>) -> Mapping {
    // SAFETY: every caller drops the mapping before it frees the pages.
    unsafe { device.map(NonNull::slice_from_raw_parts(span.start, span.len), None) }.unwrap()
}

pub(crate) fn huge_pages_are_used_but_not_required() {
    let device = open(MAIN, "");
    for (reserved, left) in [(0, 0), (3, 1)] {
        shell(&format!("echo {reserved} >/proc/sys/vm/nr_hugepages"));
        let mut buffer = device.region(4 << 20).unwrap().take(3 << 20).unwrap();
        assert_eq!(free_huge_pages(), left);
        buffer.copy_from_slice(&pattern(reserved, 3 << 20));
        device.execute(Request::write(0, buffer)).unwrap().result.unwrap();
        assert_holds(&device, 0, &pattern(reserved, 3 << 20));
    }
    assert_eq!(free_huge_pages(), 3);
}

/// Maps the same memory repeatedly until the IOVAs pass 4 GiB. None may fall in x86's MSI range,
/// 0xfee00000 to 0xfeefffff.
pub(crate) fn iovas_avoid_the_msi_range() {
    const BYTES: usize = 32 << 20;
    shell("echo 16 >/proc/sys/vm/nr_hugepages");
    let device = open(MAIN, "");
    device.write_at(0, &pattern(9, 4096)).unwrap();
    let pages = Pages::new(BYTES, &device.memory_rules()).unwrap();
    let start = pages.span().start;
    let mappings: Vec<_> = (0..130).map(|_| map(&device, pages.span())).collect();
    let segments: Vec<_> = mappings.iter().map(|m| m.segment(start, 4096).unwrap()).collect();
    for address in segments.iter().map(|segment| segment.dma_address()) {
        assert!(address + BYTES as u64 <= 0xfee0_0000 || address >= 0xfef0_0000, "{address:#x}");
    }
    let highest = *segments.last().unwrap();
    assert!(highest.dma_address() > 1 << 32);
    // SAFETY: the pages stay mapped, and are read only after the request has completed.
    let found = unsafe {
        device.execute(Request::raw(Op::Read, 0, highest)).unwrap().result.unwrap();
        highest.as_slice()
    };
    assert_same(found, &pattern(9, 4096), "a read to a high address");
}

pub(crate) fn buffers_share_mappings() {
    const LIMIT: &str = "/sys/module/vfio_iommu_type1/parameters/dma_entry_limit";
    // The kernel reads this parameter when it sets up a container's IOMMU.
    shell(&format!("echo 32 >{LIMIT}"));
    let device = open(MAIN, "");
    shell(&format!("echo 65535 >{LIMIT}"));
    let _together = device.buffers(1000, 4096).unwrap();
    let _singly: Vec<_> = (0..1000).map(|_| device.buffer(4096).unwrap()).collect();
    let regions: blkring::Result<Vec<_>> = (0..32).map(|_| device.region(4096)).collect();
    assert_fails(regions, "takes no more mappings");
    (0..100).for_each(|_| drop(device.region(4096).unwrap()));
}

pub(crate) fn unmapping_an_unmapped_iova_is_an_error() {
    let device = open(MAIN, "");
    let mapper = device.backend().mapper().unwrap();
    let pages = Pages::new(8192, &mapper.rules()).unwrap();
    // SAFETY: the pages are unmapped below, before they are freed.
    let mapped = unsafe { mapper.map(pages.span()) }.unwrap();
    let elsewhere = Mapped { dma_address: 1 << 36, ..mapped };
    // SAFETY: nothing is mapped at that IOVA, so the call cannot remove a mapping that is in use.
    assert_fails(unsafe { mapper.unmap(pages.span(), elsewhere) }, "unmapped 0 of 8192 bytes");
    // SAFETY: `map` returned `mapped` for this span, and no request has used it.
    unsafe { mapper.unmap(pages.span(), mapped) }.unwrap();
}

pub(crate) fn buffers_stay_with_their_group_and_outlive_their_device() {
    let (device, other) = (open(MAIN, ""), open(SMALL, ""));
    let mut queue = other.queue(1).unwrap();
    let refused = queue.execute(Request::write(0, buffer_with(&device, &[7; 512]))).unwrap();
    assert_eq!(refused.result.unwrap_err().kind(), ErrorKind::ForeignBuffer);
    drop(device);
    let device = open(MAIN, "");
    device.execute(Request::write(0, refused.into_buffer().unwrap())).unwrap().result.unwrap();
    assert_holds(&device, 0, &[7; 512]);
}

/// In a child process, performs the action that it was started for and returns true.
pub(crate) fn run_child_action() -> bool {
    let Ok(action) = std::env::var(CHILD_ACTION_VARIABLE) else { return false };
    let device = open(MAIN, "");
    if action == "abort" {
        let mut queue = device.poll_queue(32).unwrap();
        for buffer in device.buffers(32, 64 << 10).unwrap() {
            queue.submit(Request::read(0, buffer)).unwrap();
        }
        queue.poll();
        std::process::abort();
    }
    true
}

/// Runs this test binary again, under the command `wrapper`, to perform `action`.
fn run_child(action: &str, wrapper: &[&str]) -> std::process::Output {
    let mut command = Command::new("env");
    command.args(wrapper).args(std::env::args()).env(CHILD_ACTION_VARIABLE, action);
    command.stdout(Stdio::null()).output().unwrap()
}

pub(crate) fn bus_mastering_ends_before_memory_is_unmapped() {
    assert!(!is_bus_master(MAIN));
    let device = open(MAIN, "");
    assert!(is_bus_master(MAIN));
    drop(device);

    let output = run_child("close", &["strace", "-fxx", "-e", "trace=pwrite64,ioctl"]);
    let calls = String::from_utf8(output.stderr).unwrap();
    // The write to the command register that leaves Memory Space and Interrupt Disable set, and
    // clears Bus Master Enable.
    let cleared = calls.rfind(r#""\x03\x05", 2"#).or(calls.rfind(r#""\x02\x04", 2"#));
    let unmapped = calls.find("VFIO_IOMMU_UNMAP_DMA");
    assert!(cleared.is_some() && cleared < unmapped, "{calls}");
}

pub(crate) fn a_process_that_dies_leaves_the_device_usable() {
    assert_eq!(run_child("abort", &[]).status.code(), None, "the child was not killed by a signal");
    let device = open(MAIN, "");
    device.write_at(0, b"alive").unwrap();
    assert_holds(&device, 0, b"alive");
}

/// `vfio-ioctls` discards the errno of some ioctls. strace fails each ioctl on the group in turn:
/// `VFIO_GROUP_GET_STATUS`, `VFIO_GROUP_SET_CONTAINER` and `VFIO_GROUP_GET_DEVICE_FD`.
pub(crate) fn a_failed_ioctl_is_reported_with_its_errno() {
    let group = System::new().device(MAIN.parse().unwrap()).unwrap().iommu_group.unwrap();
    let node = format!("/dev/vfio/{group}");
    let set_up = format!("cannot set up IOMMU group {group}");
    for (number, context) in [(1, &*set_up), (2, &set_up), (3, "VFIO cannot open the device")] {
        let inject = format!("inject=ioctl:error=ENOMEM:when={number}");
        let output = run_child("close", &["strace", "-f", "-P", &node, "-e", &inject]);
        let stderr = String::from_utf8(output.stderr).unwrap();
        let expected = format!("{context}: Cannot allocate memory (OutOfMemory)");
        assert!(stderr.contains(&expected), "{stderr}");
    }
}
