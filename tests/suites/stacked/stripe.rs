//! `stripe:`.

use std::fs;

use blkring::volume::{self, Access, FormatOptions};
use blkring::{ErrorKind, Flags};
use blkring_tests::conformance::{self, assert_holds, assert_same, pattern};

use crate::{Files, MIB, assert_refused, stacked};

#[test]
fn conforms_on_files_and_in_memory() {
    let files = Files::new();
    let [a, b] = ["a", "b"].map(|name| files.image(name, 4 * MIB));
    conformance::run(&stacked("stripe", &[&a, &b]).open().unwrap());
    conformance::read_only(&stacked("stripe", &[&a, &b]).with("read-only", "on").open().unwrap());
    let device = stacked("stripe", &["mem:?size=3M"; 3]).with("chunk", "1536").open().unwrap();
    conformance::run(&device);
    conformance::random_comparison(&device, 5, 5000);
}

#[test]
fn chunks_go_to_the_devices_in_turn_and_so_do_zeros_and_extents() {
    const CHUNK: usize = 8192;
    let files = Files::new();
    let paths = ["a", "b", "c"].map(|name| files.image(name, 4 * CHUNK as u64 + 512));
    let device = stacked("stripe", &paths.each_ref().map(|it| &**it)).with("chunk", "8k");
    let device = device.open().unwrap();
    assert_eq!(device.capacity(), 12 * CHUNK as u64);
    assert_eq!(device.property("unused-bytes-per-device"), Some(512u64.into()));

    device.write_at(4 * CHUNK as u64, &[1; CHUNK]).unwrap();
    let mut is_data = Vec::new();
    for extent in device.extents(0, device.capacity()).map(Result::unwrap) {
        is_data.extend(std::iter::repeat_n(!extent.zero, extent.len as usize / CHUNK));
    }
    assert_eq!(is_data, (0..12).map(|chunk| chunk == 4).collect::<Vec<_>>());

    let mut expected = pattern(1, 12 * CHUNK);
    device.write_at(0, &expected).unwrap();
    let zeroed = CHUNK + 512..8 * CHUNK + 1024;
    device.write_zeroes(zeroed.start as u64, zeroed.len() as u64, Flags::empty()).unwrap();
    expected[zeroed].fill(0);
    for (index, path) in paths.iter().enumerate() {
        let share = expected.chunks(CHUNK).skip(index).step_by(3).collect::<Vec<_>>().concat();
        assert_same(&fs::read(path).unwrap(), &[share, vec![0; 512]].concat(), path);
    }
}

#[test]
fn it_holds_a_pool_and_claims_its_devices() {
    let files = Files::new();
    let [a, b] = ["a", "b"].map(|name| files.image(name, 16 * MIB));
    let uri = format!("stripe:?device={a}&device={b}");
    volume::format(&uri, FormatOptions::default()).unwrap();
    let pool = volume::open(&uri).unwrap();
    pool.create("v", MIB).unwrap();
    let writer = pool.open("v", None, Access::ReadWrite).unwrap();
    writer.write_at(0, &pattern(2, 300 << 10)).unwrap();
    writer.flush().unwrap();
    assert_eq!(volume::open(&uri).unwrap().volumes().unwrap().len(), 1);
    assert_refused(blkring::open(format!("{b}?exclusive=on")), ErrorKind::Busy, "in use");

    drop((writer, pool));
    let volume = volume::open(&uri).unwrap().open("v", None, Access::ReadOnly).unwrap();
    assert_holds(&volume, 0, &pattern(2, 300 << 10));
}

#[test]
fn bad_stripes_are_refused_by_their_cause() {
    let files = Files::new();
    let (a, small) = (files.image("a", MIB), files.image("small", MIB / 2));
    let link = format!("{a}.link");
    fs::hard_link(&a, &link).unwrap();
    let two = |chunk| stacked("stripe", &["mem:?size=1M"; 2]).with("chunk", chunk);
    for (uri, cause) in [
        (stacked("stripe", &[]), "at least two devices"),
        (stacked("stripe", &[&a]), "at least two devices"),
        (stacked("stripe", &[&a, &small]), "device 1 has 1048576 bytes, and device 2 has 524288"),
        (stacked("stripe", &[&a, &link]), "the same device"),
        (stacked("stripe", &[&a, &a]).with("exclusive", "on"), "the same device"),
        (two("0"), "positive multiple of 512"),
        (two("1000"), "positive multiple of 512"),
        (two("2M"), "fit in 1048576 bytes"),
    ] {
        assert_refused(uri.open(), ErrorKind::InvalidInput, cause);
    }
    let zoned = stacked("stripe", &["mem:?size=1M&zone-size=128k", "mem:?size=1M"]);
    assert_refused(zoned.open(), ErrorKind::Unsupported, "zoned");
    assert_refused(stacked("stripe", &[&a, "missing"]).open(), ErrorKind::NotFound, "missing");
}
