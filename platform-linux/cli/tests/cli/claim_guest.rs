//! The claim on the kernel's block devices under each of their names, inside a guest.

use std::fs::File;
use std::path::Path;

use blkring::{Device, ErrorKind};
use blkring_tests::checks;
use blkring_tests::guest::{self, Guest};

use crate::shell::{MIB, Shell};

const DISK: &str = "/dev/nvme0n1";
const GENERIC: &str = "nvme-uring:/dev/ng0n1";
const FIRST: &str = "/dev/nvme0n1p1";
const SECOND: &str = "/dev/nvme0n1p2";

#[test]
#[ignore = "needs the guest; run tests/run"]
fn storage_in_use_is_refused_under_every_name() {
    if guest::inside() {
        return checks![mounts, swap, holders, loop_devices, held_claims, missing_devices];
    }
    let mut guest = Guest::new();
    let disk = guest.image("disk", 24 << 20);
    // An MBR with partitions of 8 MiB at 1 MiB and at 9 MiB.
    for (entry, first_sector) in [(446, 2048), (462, 18432)] {
        disk.write(entry, &[0, 0x83, first_sector, 16384].map(u32::to_le_bytes).concat());
    }
    disk.write(510, &[0x55, 0xaa]);
    guest.nvme("", &[(&disk, "")]);
    guest.setup("load nvme; load ext4; load loop; load dm_mod; mkdir /m");
    guest.setup(&format!("until [ -e {SECOND} ] && [ -e /dev/ng0n1 ]; do sleep 0.1; done"));
    guest.setup(&format!("/usr/sbin/mkfs.ext4 -q {FIRST}")).run_this_test();
}

fn zero(uri: &str) -> String {
    format!("blkring zero '{uri}' --offset 0 --length 4k")
}

fn claim(uri: &str) -> blkring::Result<Device> {
    blkring::open(format!("{uri}?exclusive=on"))
}

#[track_caller]
fn assert_refused(uris: &[&str], holder: &str) {
    for uri in uris {
        let error = claim(uri).expect_err(uri);
        assert!(error.kind() == ErrorKind::Busy && error.to_string().contains(holder), "{error:?}");
    }
}

fn mounts() {
    let (shell, holder) = (Shell::new(), format!("{FIRST} is mounted on /m"));
    shell.ok(&format!("mount {FIRST} /m; mknod /dev/other b $(tr : ' ' </sys/block/nvme0n1/dev)"));
    assert_refused(&[FIRST, DISK, GENERIC, "/dev/other"], &holder);
    shell.fails(&zero(FIRST), &holder);
    shell.fails(&format!("blkring pool format {GENERIC} --force"), &holder);
    shell.ok(&format!("{}; umount /m", zero(SECOND)));
}

fn swap() {
    let shell = Shell::new();
    shell.ok(&format!("mkswap {SECOND}; swapon {SECOND}"));
    assert_refused(&[SECOND, DISK, GENERIC], &format!("{SECOND} is active swap"));
    shell.ok(&format!(
        "swapoff {SECOND}; mount {FIRST} /m; cd /m; umask 077
        head -c {MIB} /dev/zero >'a b'; mkswap 'a b'; swapon 'a b'; ln 'a b' link"
    ));
    assert_refused(&["/m/link"], "is active swap");
    shell.ok("swapoff '/m/a b'; umount /m");
}

fn holders() {
    let shell = Shell::new();
    shell.ok(&format!("dmsetup --noudevsync create upper --table '0 8 linear {SECOND} 0'"));
    assert_refused(&[SECOND, GENERIC], "is part of /dev/dm-0 (upper)");
    shell.ok("dmsetup --noudevsync remove upper");
}

fn loop_devices() {
    let shell = Shell::new();
    let (image, link) = (shell.path("image"), shell.path("link"));
    let (image, link) = (image.to_str().unwrap(), link.to_str().unwrap());
    shell.ok("truncate -s 8M image; /usr/sbin/mkfs.ext4 -q -b 1024 image 4096; ln image link
        /usr/sbin/losetup /dev/loop0 --sizelimit 4M link
        /usr/sbin/losetup /dev/loop1 --offset 4M image
        /usr/sbin/losetup /dev/loop2 image");

    // A claim on the file is seen through the loop devices, and the reverse.
    let file = claim(image).unwrap();
    assert_refused(&["/dev/loop1"], "is locked by process");
    assert!(!shell.run("mount /dev/loop0 /m").status.success());
    drop(file);
    let device = claim("/dev/loop1").unwrap();
    assert_refused(&[image], "is locked by process");
    drop(device);

    shell.ok("mount /dev/loop0 /m");
    assert_refused(&[link, "/dev/loop2"], "/dev/loop0 is mounted on /m");
    claim("/dev/loop1").unwrap();
    // The path that sysfs has for the backing file is now wrong.
    shell.ok("rm link");
    assert_refused(&[image], "/dev/loop0 is mounted on /m");
    shell.ok("umount /m; /usr/sbin/losetup -D");

    shell.ok(&format!("mount {FIRST} /m; /usr/sbin/losetup /dev/loop3 {FIRST}"));
    assert_refused(&["/dev/loop3"], &format!("{FIRST} is mounted on /m"));
    shell.ok("umount /m; /usr/sbin/losetup -D");
}

fn held_claims() {
    let shell = Shell::new();
    let generic = claim(GENERIC).unwrap();
    assert!(!shell.run(&format!("mount {FIRST} /m")).status.success());
    assert!(File::open(FIRST).unwrap().try_lock_shared().is_err());
    drop(generic);

    let partitions = [FIRST, SECOND].map(|uri| claim(uri).unwrap());
    assert!(File::open(DISK).unwrap().try_lock().is_err());
    drop(partitions);

    for (locked, claimed) in [(SECOND, DISK), (DISK, SECOND), ("/dev/ng0n1", FIRST)] {
        let file = File::open(locked).unwrap();
        file.lock().unwrap();
        assert_refused(&[claimed], &format!("{locked} is locked by process"));
    }
}

fn missing_devices() {
    let shell = Shell::new();
    shell.ok("ln -s /dev devices; mkdir /dev/shm; blkring pool format /dev/shm/pool --size 4M");
    for path in ["/dev/sdz", "devices/sdz"] {
        shell.fails(&format!("blkring pool format {path} --size 4M"), "no such device");
    }
    assert!(!Path::new("/dev/sdz").exists());
}
