//! `crypt:`. guest.rs compares it with dm-crypt.

use std::fs;

use blkring::{ErrorKind, Flags, Request};
use blkring_tests::conformance::{self, assert_holds, buffer_with, pattern};

use crate::{Files, MIB, assert_refused, stacked};

#[test]
fn conforms_with_each_key_length_and_on_a_stripe() {
    let files = Files::new();
    let image = files.image("image", 4 * MIB);
    let stripe = "stripe:?device=mem:?size=2M&device=mem:?size=2M";
    for (device, key_bytes, sector) in [(&*image, 32, "512"), (stripe, 64, "4096")] {
        let key = files.with("key", &pattern(1, key_bytes));
        let uri = stacked("crypt", &[device]).with("key-file", key).with("sector-size", sector);
        conformance::run(&uri.open().unwrap());
    }
}

#[test]
fn only_ciphertext_reaches_the_device_and_the_buffer_is_unchanged() {
    let files = Files::new();
    let (image, key) = (files.image("image", MIB), files.with("key", &pattern(1, 64)));
    let device = stacked("crypt", &[&image]).with("key-file", key).open().unwrap();
    let write = device.execute(Request::write(0, buffer_with(&device, &[7; 1024]))).unwrap();
    assert_eq!((write.result, write.bytes()), (Ok(0), Some(&[7; 1024][..])));
    device.write_zeroes(1024, 1024, Flags::empty()).unwrap();
    assert_holds(&device, 0, &[[7; 1024], [0; 1024]].concat());

    let stored = fs::read(image).unwrap();
    let mut blocks: Vec<_> = stored[..2048].chunks(16).chain([&[7; 16][..], &[0; 16]]).collect();
    blocks.sort_unstable();
    blocks.dedup();
    assert_eq!(blocks.len(), 2048 / 16 + 2, "a block is stored in the clear, or twice");
    // A hole in the file does not decrypt to zeros.
    assert!(device.extents(0, MIB).all(|extent| !extent.unwrap().zero));
}

#[test]
fn bad_input_is_refused_without_showing_the_key() {
    let files = Files::new();
    let (image, secret) = (files.image("image", MIB + 512), "topsecret".repeat(8));
    let with_key = |len| {
        let key = files.with(&format!("key{len}"), &secret.as_bytes()[..len]);
        stacked("crypt", &[&image]).with("key-file", key)
    };
    for (uri, cause) in [
        (with_key(0), "it has 0 bytes, and a key is 32 or 64"),
        (with_key(33), "it has 33 bytes"),
        (with_key(65), "more than 64 bytes"),
        (with_key(32).with("key-file", "/dev/zero"), "more than 64 bytes"),
        (with_key(32).with("sector-size", "8k"), "sector-size"),
        (with_key(32).with("sector-size", "4k"), "not a whole number of 4096-byte sectors"),
        (with_key(32).with("device", "mem:"), "exactly one device"),
        (stacked("crypt", &[&image]), "add key-file"),
    ] {
        assert!(!format!("{:?}", uri.open()).contains("topsecret"));
        assert_refused(uri.open(), ErrorKind::InvalidInput, cause);
    }
    let device = with_key(64).open().unwrap();
    assert!(!format!("{device:?} {:?}", device.properties()).contains("topsecret"));
}
