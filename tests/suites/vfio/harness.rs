//! Tests the guest harness: the guest can ask the host, and a DMA to an unmapped address fails the
//! run.

#![allow(unsafe_code, reason = "submits a raw request for an unmapped DMA address")]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;

use blkring::raw::{RegionHeader, Segment};
use blkring::{Op, Request};
use blkring_tests::guest::{self, Guest, SLOTS};
use serde_json::json;

#[test]
#[ignore = "needs the guest; run tests/run"]
fn a_stray_dma_fails_the_test() {
    if guest::inside() {
        assert_eq!(guest::shell_output("ask-host a b"), "a b back");
        assert_eq!(guest::qmp("query-status", &json!({}))["running"], true);
        let device = crate::open(SLOTS[0], "");
        let unmapped = NonNull::<u8>::dangling().with_addr(0x4000_0000.try_into().unwrap());
        let header = RegionHeader::new(device.limits().domain, 0);
        // SAFETY: the CPU never dereferences the segment, and the IOMMU blocks the device's access
        // because nothing is mapped at its address.
        _ = device
            .execute(unsafe { Request::raw(Op::Read, 0, Segment::new(unmapped, 512, &header)) });
        return device.write_at(0, guest::ask_host("ping").as_bytes()).unwrap();
    }
    let mut guest = Guest::new();
    let disk = guest.image("disk", 1 << 20);
    let address = guest.nvme("", &[(&disk, "")]);
    guest.to_vfio(address).on_question(|_, question| format!("{question} back"));
    let panic = catch_unwind(AssertUnwindSafe(|| guest.run_this_test())).unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("the IOMMU logged a fault"));
    assert_eq!(disk.read(0, 9), b"ping back");
}
