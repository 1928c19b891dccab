//! Tests the server with a Linux guest under QEMU as its vhost-user client.

use blkring_tests::guest::Guest;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::daemon::{Daemon, create_pool};
use crate::*;

const SCRIPT: &str = r#"
load virtio_blk; load ext4
until [ -e /dev/vda ]; do sleep 0.1; done
[ "$(cat /sys/block/vda/serial)" = v ]
mkdir -p /tmp/disk
/usr/sbin/mkfs.ext4 -q /dev/vda
mount -t ext4 /dev/vda /tmp/disk
seq 100000 >/tmp/disk/numbers
umount /tmp/disk
ask-host snapshot

dd if=/dev/zero of=/dev/vda bs=1M count=16 conv=fsync
if /usr/sbin/e2fsck -fn /dev/vda; then exit 1; fi
ask-host roll back

blockdev --flushbufs /dev/vda
/usr/sbin/e2fsck -fn /dev/vda
mount -t ext4 /dev/vda /tmp/disk
seq 100000 | cmp - /tmp/disk/numbers
umount /tmp/disk

ask-host grow
until [ "$(cat /sys/block/vda/size)" = 262144 ]; do sleep 0.1; done
echo end | dd of=/dev/vda bs=1M seek=127 conv=fsync
"#;

#[test]
#[ignore = "needs QEMU, a guest kernel and e2fsprogs; run tests/run"]
fn ext4_is_snapshotted_damaged_and_rolled_back() {
    let directory = create_pool();
    let daemon = Daemon::start(directory.path());
    let (pool, mut guest) = (daemon.pool(""), Guest::new());
    let socket = format!("socket,id=volume,path={}/v.sock", directory.path().display());
    guest.qemu_arguments(["-object", "memory-backend-memfd,id=ram,size=512M,share=on"]);
    guest.qemu_arguments(["-machine", "memory-backend=ram", "-chardev", &socket]);
    // QEMU's default for a guest with 300 processors. It needs several descriptors for each queue.
    guest.pci_device("vhost-user-blk-pci,chardev=volume,num-queues=300");
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    guest.on_question(move |_, question| {
        match question.trim() {
            "snapshot" => pool.create_snapshot("v", "good").unwrap(),
            "roll back" => pool.roll_back("v", "good").unwrap(),
            _ => pool.resize("v", 128 * MIB).unwrap(),
        }
        "done".into()
    });
    guest.run_script(SCRIPT);
    assert_holds(&open(&*daemon.pool(""), "v"), 127 * MIB, b"end\n");
}
