//! A pool on QEMU's NVMe controller, driven over VFIO, and one on a kernel block device.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

use blkring::volume;
use blkring_tests::guest::{self, BLOCKS_4K, Guest, SLOTS};

use crate::queues::snapshots_under_load;
use crate::*;

fn on_vfio() {
    let uri = format!("nvme-pci:{}", SLOTS[0]);
    volume::format(&uri, options(None, CLUSTER)).unwrap();
    let pool = volume::open(&uri).unwrap();
    let odd = new_volume(&*pool, "odd", 4608);
    assert_eq!((odd.capacity(), odd.limits().request_alignment), (4608, 512));
    put(&odd, 0, 4608, 1);
    put(&odd, 3584, 1024, 2);
    drop(odd);
    conforms(&*pool);
    snapshots_under_load(&*pool, 3);

    // More volumes at once than the controller has queues.
    let names = || (1..=6).map(|number| (number, format!("v{number}")));
    names().for_each(|(_, name)| pool.create(&name, MIB).unwrap());
    let by_uri = |name| blkring::open(format!("volume:{name}?pool={uri}")).unwrap();
    let devices: Vec<_> = names().map(|(number, name)| (number, by_uri(name))).collect();
    devices.iter().for_each(|(number, device)| put(device, 4096, 4096, *number));
    drop((devices, pool));
    assert_eq!(volume::check(&uri).unwrap().damage, []);
}

fn on_a_block_device() {
    const PATH: &str = "/dev/nullb0";
    guest::shell("load null_blk memory_backed=1 discard=1 gb=1");
    let claim = || File::options().read(true).custom_flags(libc::O_EXCL).open(PATH);
    let as_if_mounted = claim().unwrap();
    assert_refused(volume::format(PATH, options(None, CLUSTER)), ErrorKind::Busy, "in use");
    drop(as_if_mounted);

    volume::format(PATH, options(None, CLUSTER)).unwrap();
    let pool = volume::open(PATH).unwrap();
    assert_eq!(claim().unwrap_err().raw_os_error(), Some(libc::EBUSY));
    put(&new_volume(&*pool, "v", MIB), 512, CLUSTER, 1);
    drop(pool);
    assert_holds(&blkring::open(format!("volume:v?pool={PATH}")).unwrap(), 512, CLUSTER, 1);
}

#[test]
#[ignore = "needs QEMU and a guest kernel; run tests/run"]
fn pool_on_nvme_over_vfio() {
    if guest::inside() {
        return guest::checks(&[("vfio", on_vfio), ("block device", on_a_block_device)]);
    }
    let mut guest = Guest::new();
    let image = guest.image("disk", 64 * MIB);
    let address = guest.nvme("max_ioqpairs=3", &[(&image, BLOCKS_4K)]);
    guest.to_vfio(address).run_this_test();

    let pool = volume::open_device(fixture::disk_with(&image.read(0, 64 << 20))).unwrap();
    assert_holds(&open(&*pool, "conforming@s"), 0, MIB, 7);
    assert_eq!(get(&open(&*pool, "odd"), 0, 4608), [vec![1; 3584], vec![2; 1024]].concat());
    assert_eq!(get(&open(&*pool, "v6"), 4095, 2), [0, 6]);
}
