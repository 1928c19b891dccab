//! `copy` to the kernel's block devices, inside a guest.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use blkring_tests::checks;
use blkring_tests::guest::{self, BLOCKS_4K, Guest};

use crate::shell::{MIB, Shell, assert_same, random_bytes};

const DMSETUP: &str = "/usr/sbin/dmsetup --noudevsync";

#[test]
#[ignore = "needs the guest; run tests/run"]
fn copies_reach_the_kernels_disks() {
    if guest::inside() {
        return checks![
            a_missing_device_is_not_created,
            the_bytes_after_the_copy_stay,
            the_partitions_are_reread,
            a_thin_volume_stays_thin,
            a_conventional_zone_keeps_the_bytes_after_the_copy,
        ];
    }
    let mut guest = Guest::new();
    let [small, large, thin] = [("small", 4), ("large", 4), ("thin", 32)]
        .map(|(name, mebibytes)| guest.image(name, mebibytes << 20));
    thin.write(0, &vec![0xEE; 32 * MIB]);
    guest.nvme("", &[(&small, ""), (&large, BLOCKS_4K), (&thin, "")]);
    guest.setup("load nvme; load loop; load crc32c_generic; load dm_thin_pool").link_namespaces(3);
    guest.run_this_test();
}

fn start_of(path: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    File::open(path).unwrap().read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

fn a_missing_device_is_not_created() {
    let shell = Shell::new();
    shell.put("image", b"data");
    shell.fails("ln -s /dev devices; blkring copy image devices/sdz --force", "no such device");
    assert!(!fs::exists("/dev/sdz").unwrap());
}

fn the_bytes_after_the_copy_stay() {
    let shell = Shell::new();
    let old = random_bytes(1, MIB);
    shell.put("old", &old);
    // The second half is a hole, which ends inside a block.
    shell.sparse("source", 600_001, &[(0, 300_000)]);
    let expected = [&shell.get("source"), &old[600_001..]].concat();
    for uri in ["/dev/block2", "/dev/block2?direct=on", "nvme-uring:/dev/generic2"] {
        shell.ok(&format!(
            "blkring copy old {uri}; blkring copy source {uri}
             rm -f back; blkring copy {uri} back --length 600001"
        ));
        assert_same(&start_of("/dev/block2", MIB), &expected);
        assert_same(&shell.get("back"), &shell.get("source"));
    }
}

fn the_partitions_are_reread() {
    let shell = Shell::new();
    let put_table = |first_sector: u32| {
        let mut sector = [0; 512];
        sector[450] = 0x83;
        sector[454..458].copy_from_slice(&first_sector.to_le_bytes());
        sector[458..462].copy_from_slice(&64u32.to_le_bytes());
        sector[510..].copy_from_slice(&[0x55, 0xAA]);
        shell.put("image", &sector);
    };
    let partition = format!("{}p1", fs::read_link("/dev/block1").unwrap().display());
    let first_sector = || shell.ok(&format!("cat /sys/class/block/{partition}/start"));
    for (sector, uri) in [(64, "/dev/block1"), (128, "nvme-uring:/dev/generic1")] {
        put_table(sector);
        shell.ok(&format!("blkring copy image {uri}"));
        assert_eq!(first_sector(), format!("{sector}\n"));
    }
    shell.ok(&format!("blkring copy image /dev/{partition}"));

    put_table(256);
    let _reader = File::open(format!("/dev/{partition}")).unwrap();
    let warning = shell.warning("blkring copy image /dev/block1");
    assert!(warning.contains("has not reread the partitions"), "{warning}");
    assert_eq!(first_sector(), "128\n");
}

/// The pool's disk is full of old data, which `skip_block_zeroing` exposes in each new chunk.
fn a_thin_volume_stays_thin() {
    let shell = Shell::new();
    guest::shell(&format!(
        "truncate -s 4M /tmp/metadata; losetup /dev/loop0 /tmp/metadata
         {DMSETUP} create pool \
             --table '0 65536 thin-pool /dev/loop0 /dev/block3 256 0 1 skip_block_zeroing'
         {DMSETUP} message pool 0 'create_thin 0'
         {DMSETUP} create thin --table '0 32768 thin /dev/dm-0 0'"
    ));
    let mapped_bytes = || {
        let status = guest::shell_output(&format!("{DMSETUP} status thin"));
        status.split(' ').nth(3).unwrap().parse::<usize>().unwrap() * 512
    };
    // Each copy has data in two chunks of 128 KiB, and must clear those of the copies before it.
    for (round, uri) in [(1, "/dev/dm-1"), (2, "/dev/dm-1?direct=on"), (3, "/dev/dm-1")] {
        shell.sparse("source", 16 * MIB - 1, &[(round * MIB + 70_000, 9), (12 * MIB, 5000)]);
        let source = shell.get("source");
        if round == 3 {
            shell.put("source", &source);
        }
        shell.ok(&format!("blkring copy source {uri}"));
        assert_same(&start_of("/dev/dm-1", source.len()), &source);
        assert_eq!(mapped_bytes(), (round + 1) * (128 << 10), "{uri}");
    }
}

fn a_conventional_zone_keeps_the_bytes_after_the_copy() {
    let shell = Shell::new();
    guest::shell("load null_blk gb=1 bs=4096 memory_backed=1 zoned=1 zone_size=4 zone_nr_conv=1");
    let (old, new) = (random_bytes(1, 16384), random_bytes(2, 5000));
    shell.put("old", &old);
    shell.put("new", &new);
    shell.ok("blkring copy old /dev/nullb0; blkring copy new /dev/nullb0");
    let found = shell.bytes("blkring read /dev/nullb0 --offset 0 --length 16k");
    assert_same(&found, &[&new, &old[new.len()..]].concat());
}
