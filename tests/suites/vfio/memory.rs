//! Checks of DMA memory and bus mastering, which run in the NVMe guest.

use std::process::{Command, Stdio};
use std::ptr::NonNull;

use blkring::backend::{Mapped, Pages, Span};
use blkring::{Device, ErrorKind, Mapping, Op, Request};
use blkring_tests::conformance::{assert_holds, assert_same, buffer_with, pattern};
use blkring_tests::guest::{shell, shell_output};

use crate::nvme::{MAIN, SMALL};
use crate::{assert_fails, is_bus_master, open};

/// Tells a second process of the test what to do in place of the checks.
const ROLE: &str = "VFIO_TEST_ROLE";

fn free_huge_pages() -> u32 {
    shell_output("awk '/HugePages_Free/ {print $2}' /proc/meminfo").parse().unwrap()
}

fn map(device: &Device, span: Span<'_>) -> Mapping {
    // SAFETY: each caller drops the mapping before the pages.
    unsafe { device.map(NonNull::slice_from_raw_parts(span.start, span.len), None) }.unwrap()
}

pub(crate) fn huge_pages_are_used_but_not_needed() {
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

/// The same memory is mapped again and again, until the addresses have passed 4 GiB.
pub(crate) fn addresses_step_over_the_interrupt_window() {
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
    // The limit is copied when the container is made.
    shell(&format!("echo 32 >{LIMIT}"));
    let device = open(MAIN, "");
    shell(&format!("echo 65535 >{LIMIT}"));
    let _together = device.buffers(1000, 4096).unwrap();
    let _singly: Vec<_> = (0..1000).map(|_| device.buffer(4096).unwrap()).collect();
    let regions: blkring::Result<Vec<_>> = (0..32).map(|_| device.region(4096)).collect();
    assert_fails(regions, "takes no more mappings");
    (0..100).for_each(|_| drop(device.region(4096).unwrap()));
}

pub(crate) fn an_unmap_of_nothing_is_an_error() {
    let device = open(MAIN, "");
    let mapper = device.backend().mapper().unwrap();
    let pages = Pages::new(8192, &mapper.rules()).unwrap();
    // SAFETY: the pages are unmapped below, and nothing is sent there meanwhile.
    let mapped = unsafe { mapper.map(pages.span()) }.unwrap();
    let elsewhere = Mapped { dma_address: 1 << 36, ..mapped };
    // SAFETY: nothing is mapped there, which is all that this mapper relies on.
    assert_fails(unsafe { mapper.unmap(pages.span(), elsewhere) }, "unmapped 0 of 8192 bytes");
    // SAFETY: it was mapped above, and never used.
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

/// Plays the role that this process was started for, if any.
pub(crate) fn play_role() -> bool {
    let Ok(role) = std::env::var(ROLE) else { return false };
    let device = open(MAIN, "");
    if role == "die" {
        let mut queue = device.poll_queue(32).unwrap();
        for buffer in device.buffers(32, 64 << 10).unwrap() {
            queue.submit(Request::read(0, buffer)).unwrap();
        }
        queue.poll();
        std::process::abort();
    }
    true
}

fn run_role(role: &str, wrapper: &[&str]) -> std::process::Output {
    let mut command = Command::new("env");
    command.args(wrapper).args(std::env::args()).env(ROLE, role);
    command.stdout(Stdio::null()).output().unwrap()
}

pub(crate) fn bus_mastering_ends_before_memory_is_unmapped() {
    assert!(!is_bus_master(MAIN));
    let device = open(MAIN, "");
    assert!(is_bus_master(MAIN));
    drop(device);

    let output = run_role("close", &["strace", "-fxx", "-e", "trace=pwrite64,ioctl"]);
    let calls = String::from_utf8(output.stderr).unwrap();
    // The command register with memory space on, the interrupt pin off and bus mastering off.
    let cleared = calls.rfind(r#""\x03\x05", 2"#).or(calls.rfind(r#""\x02\x04", 2"#));
    let unmapped = calls.find("VFIO_IOMMU_UNMAP_DMA");
    assert!(cleared.is_some() && cleared < unmapped, "{calls}");
}

pub(crate) fn a_process_that_dies_leaves_the_device_usable() {
    assert_eq!(run_role("die", &[]).status.code(), None, "it did not end by a signal");
    let device = open(MAIN, "");
    device.write_at(0, b"alive").unwrap();
    assert_holds(&device, 0, b"alive");
}
