//! Linux's dm-stripe and dm-crypt read what the layers write, and the reverse. A stripe also runs on
//! two NVMe controllers in different IOMMU groups, and the example storage engine runs on that.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use blkring::{Device, Uri};
use blkring_tests::checks;
use blkring_tests::conformance::{self, assert_holds, assert_same, pattern};
use blkring_tests::guest::{self, Guest, SLOTS};

use crate::{MIB, stacked};

const DISKS: [&str; 2] = ["/dev/nullb0", "/dev/nullb1"];
/// Several rows of chunks, and more than one bounce buffer.
const DATA_BYTES: usize = 512 << 10;

#[test]
#[ignore = "needs the guest; run tests/run"]
fn the_kernel_agrees() {
    if guest::inside() {
        return checks![dm_stripe, dm_crypt, stripe_over_vfio, engine_on_a_stripe];
    }
    let mut guest = Guest::new();
    for name in ["first", "second"] {
        let image = guest.image(name, 4 * MIB);
        let address = guest.nvme("", &[(&image, "")]);
        guest.to_vfio(address);
    }
    guest.setup(
        "load null_blk memory_backed=1 nr_devices=2 gb=1; load xts; load ecb; load dm_crypt",
    );
    guest.run_this_test();
}

/// Writes through the layer and reads through the device-mapper `table`, and then the reverse.
fn exchange_data(uri: &Uri, table: &str, seed: u64) {
    let (ours, theirs) = (pattern(seed, DATA_BYTES), pattern(!seed, DATA_BYTES));
    // Beyond the first sector, so that the IV and the choice of device depend on the offset.
    let offset = 3 * MIB + 8192;
    let device = uri.open().unwrap();
    device.write_at(offset, &ours).unwrap();
    device.flush().unwrap();
    drop(device);

    let dmsetup = |arguments: &str| guest::shell(&format!("dmsetup --noudevsync {arguments}"));
    dmsetup(&format!("create test --table '0 65536 {table}'"));
    let mapped = File::options().read(true).write(true).open("/dev/dm-0").unwrap();
    let mut found = vec![0; DATA_BYTES];
    mapped.read_exact_at(&mut found, offset).unwrap();
    assert_same(&found, &ours, table);
    mapped.write_all_at(&theirs, offset).unwrap();
    mapped.sync_all().unwrap();
    drop(mapped);
    dmsetup("remove test");
    assert_holds(&uri.open().unwrap(), offset, &theirs);
}

fn dm_stripe() {
    let [first, second] = DISKS;
    exchange_data(&stacked("stripe", &DISKS), &format!("striped 2 256 {first} 0 {second} 0"), 1);
}

fn dm_crypt() {
    for (key_bytes, sector_bytes) in [(32, 512), (64, 512), (64, 4096)] {
        let key = pattern(sector_bytes, key_bytes);
        fs::write("/tmp/key", &key).unwrap();
        let uri = stacked("crypt", &DISKS[..1]).with("key-file", "/tmp/key");
        let hex: String = key.iter().map(|byte| format!("{byte:02x}")).collect();
        let table =
            format!("crypt aes-xts-plain64 {hex} 0 {} 0 1 sector_size:{sector_bytes}", DISKS[0]);
        let seed = sector_bytes + key_bytes as u64;
        exchange_data(&uri.with("sector-size", sector_bytes.to_string()), &table, seed);
    }
}

fn open_nvme_stripe() -> Device {
    let [first, second] = [0, 1].map(|slot| format!("nvme-pci:{}", SLOTS[slot]));
    stacked("stripe", &[&first, &second]).open().unwrap()
}

fn stripe_over_vfio() {
    conformance::run(&open_nvme_stripe());
}

fn engine_on_a_stripe() {
    crate::engine::commit_and_recover(open_nvme_stripe);
}
