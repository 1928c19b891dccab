//! The guest for the checks of failing disks, particular file systems and the kernel's own limits.

use blkring_tests::checks;
use blkring_tests::guest::{self, Guest};

use crate::{frozen, kernel_limits, stable_pages, without_fallocate, writeback};

const MIB: u64 = 1 << 20;

#[test]
#[ignore = "needs QEMU and a guest kernel; run tests/run"]
fn the_kernels_errors_and_limits_are_respected() {
    if guest::inside() {
        return checks![
            writeback::an_error_fails_every_later_flush,
            writeback::an_error_fails_the_flushes_in_flight,
            writeback::an_error_fails_every_flush_without_procfs,
            writeback::an_error_that_another_call_takes_fails_every_flush,
            writeback::a_direct_read_does_not_hide_an_error,
            writeback::a_failed_direct_write_does_not_fail_flushes,
            without_fallocate::discard_is_offered_only_where_it_frees_space,
            without_fallocate::zeroing_works,
            without_fallocate::a_refused_fast_zeroing_changes_nothing,
            frozen::io_uring_cancels_a_write_that_waits_in_the_kernel,
            frozen::a_command_that_waits_for_a_worker_is_withdrawn,
            frozen::a_stuck_write_times_out_and_the_queue_recovers,
            stable_pages::direct_io_on_btrfs_needs_private_memory,
            stable_pages::direct_io_on_stable_writes_needs_private_memory,
            kernel_limits::the_kernel_never_splits_a_zoned_write,
            kernel_limits::zeroing_fails_on_a_device_that_has_shrunk,
            kernel_limits::passthrough_follows_the_write_zeroes_quirk,
            kernel_limits::passthrough_follows_the_discard_limit,
            kernel_limits::passthrough_follows_the_io_timeout,
        ];
    }
    let mut guest = Guest::new();
    let failing = |name| {
        let image = guest.image(name, writeback::DISK_BYTES);
        image.with_bad_sectors(&[writeback::BAD_OFFSET / 512])
    };
    let (raw, ext4, good) = (failing("raw"), failing("ext4"), guest.image("good", 32 * MIB));
    // Linux has a quirk for Intel's PCI id in QEMU, and sends that controller no Write Zeroes.
    guest.nvme("use-intel-id=on", &[(&raw, ""), (&ext4, ""), (&good, "")]);
    guest.setup("load nvme; load loop; load ext4; load btrfs; load dm_mod");
    guest.setup("load null_blk gb=1 zoned=1 zone_size=8 memory_backed=1 virt_boundary=1");
    guest.link_namespaces(3).setup(writeback::SETUP).setup(without_fallocate::SETUP);
    guest.run_this_test();
}
