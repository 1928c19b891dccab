//! Storage that computes checksums or parity from the memory of a direct transfer must not be given
//! a guest's memory. These checks run in the guest. The server's suite checks that it then copies.

use blkring::volume::{self, FormatOptions};
use blkring_tests::guest::{shell, shell_output};

fn needs_private_memory(uri: &str) -> bool {
    blkring::open(uri).unwrap().backend().needs_private_memory()
}

/// Through the page cache, the kernel works on a copy of its own.
fn assert_only_direct_io_needs_it(path: &str) {
    assert!(needs_private_memory(&format!("file:{path}?direct=on")), "{path}");
    assert!(!needs_private_memory(path), "{path}");
}

pub(crate) fn direct_io_on_btrfs_needs_private_memory() {
    shell("mkfs.btrfs -qfK --mixed /dev/block3 >/dev/null; mkdir /tmp/btrfs");
    shell("mount -t btrfs /dev/block3 /tmp/btrfs; truncate -s 16M /tmp/btrfs/file");
    assert_only_direct_io_needs_it("/tmp/btrfs/file");

    let loop_device = shell_output("/usr/sbin/losetup --direct-io=on --show -f /tmp/btrfs/file");
    assert_only_direct_io_needs_it(&loop_device);
    shell(&format!("losetup -d {loop_device}"));

    volume::format("/tmp/btrfs/file", FormatOptions::default()).unwrap();
    for (keys, expected) in [("direct=on", true), ("direct=off", false)] {
        let pool = volume::open(format!("/tmp/btrfs/file?{keys}")).unwrap();
        let name = keys.replace('=', "-");
        pool.create(&name, 1 << 20).unwrap();
        let device = blkring::open(format!("volume:{name}?pool=/tmp/btrfs/file%3F{keys}")).unwrap();
        assert_eq!(device.backend().needs_private_memory(), expected);
    }
    shell("umount /tmp/btrfs");
}

pub(crate) fn direct_io_on_stable_writes_needs_private_memory() {
    let uris = [
        "file:/dev/block1?direct=on",
        "file:/tmp/failing/file?direct=on",
        "nvme-uring:/dev/generic1",
    ];
    for stable_writes in [1, 0] {
        shell(&format!(
            "for queue in /sys/block/nvme*/queue; do echo {stable_writes} >$queue/stable_writes; done"
        ));
        for uri in uris {
            assert_eq!(needs_private_memory(uri), stable_writes == 1, "{uri}");
        }
    }

    // dm-integrity does not set `stable_writes`, and is known by the UUID that its tools give it.
    let create = |name: &str, uuid: &str, lower: &str| {
        let table = format!("0 2048 linear {lower} 0");
        shell(&format!("dmsetup --noudevsync create {name} --uuid {uuid} --table '{table}'"));
        format!(
            "/dev/{}",
            shell_output(&format!("dmsetup info -Co blkdevname --noheadings {name}"))
        )
    };
    let plain = create("plain", "LVM-1", "/dev/block1");
    assert!(!needs_private_memory(&format!("file:{plain}?direct=on")));
    let integrity = create("integrity", "CRYPT-INTEGRITY-integrity", &plain);
    assert_only_direct_io_needs_it(&integrity);
    assert_only_direct_io_needs_it(&create("upper", "LVM-2", &integrity));
    shell("for name in upper integrity plain; do dmsetup --noudevsync remove $name; done");
}
