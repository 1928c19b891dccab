//! Tests the server with the Linux kernel's NBD client. Both run inside a guest.

use blkring_tests::conformance::pattern;
use blkring_tests::guest::Guest;
use blkring_tests::programs;

const SCRIPT: &str = r#"
load nbd nbds_max=2; load ext4
load null_blk bs=4096 gb=1 memory_backed=1
cp odd /tmp/odd; cp odd /tmp/original; cd /tmp; mkdir disk
serve() {
  rm -f s
  "$blkring" serve --socket s "$@" >/dev/null & server=$!
  until [ -S s ]; do kill -0 $server; sleep 0.1; done
}
attach() { /usr/sbin/nbd-client -unix s -block-size 512 "$@"; }
queue() { cat "/sys/block/nbd0/queue/$1"; }

# A volume with 512-byte sectors, on a device with larger ones. Each CPU has its own connection.
"$blkring" pool format /dev/nullb0
"$blkring" volume create /dev/nullb0 v 16M
serve --pool "/dev/nullb0?direct=on"
attach -name v -connections 2 /dev/nbd0
[ "$(ls /sys/block/nbd0/mq | wc -l)" = 2 ]
[ "$(queue logical_block_size) $(queue write_cache) $(queue fua)" = "512 write back 1" ]
[ "$(cat /sys/block/nbd0/size)" = 32768 ]
taskset 1 /usr/bin/dd if=original of=/dev/nbd0 bs=512 seek=7 count=3 oflag=direct
taskset 2 /usr/bin/dd if=/dev/nbd0 of=sectors bs=512 skip=7 count=3 iflag=direct
head -c 1536 original | cmp - sectors

/usr/sbin/blkdiscard /dev/nbd0
/usr/bin/cmp -n 65536 /dev/nbd0 /dev/zero

# Only what the file system has flushed survives the kill.
/usr/sbin/mkfs.ext4 -q /dev/nbd0
mount -t ext4 /dev/nbd0 disk
dd if=original of=disk/file bs=64k conv=fsync
kill -9 $server; wait $server || true
umount disk
serve --pool "/dev/nullb0?direct=on"
attach -name v /dev/nbd1
mount -t ext4 /dev/nbd1 disk
cmp original disk/file
umount disk
/usr/sbin/e2fsck -fn /dev/nbd1
/usr/sbin/nbd-client -d /dev/nbd1
kill $server; wait $server

# The kernel rounds a size down to whole sectors, so the server must round it up.
serve odd
attach -name disk /dev/nbd1
/usr/bin/cmp -n "$(stat -c %s original)" original /dev/nbd1
/usr/sbin/nbd-client -d /dev/nbd1
kill $server; wait $server
cmp original odd
"#;

#[test]
#[ignore = "needs QEMU, a guest kernel, nbd-client and e2fsprogs; run tests/run"]
fn the_kernel_client_uses_a_volume_and_an_odd_sized_image() {
    let mut guest = Guest::new();
    std::fs::write(guest.directory().join("odd"), &pattern(1, 2 << 20)[..(1 << 20) + 425]).unwrap();
    guest.setup(&format!("blkring='/host{}'", programs::blkring().display()));
    guest.run_script(SCRIPT);
}
