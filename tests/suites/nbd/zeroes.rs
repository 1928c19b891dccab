//! Write zeroes through a queue.

use std::os::unix::fs::MetadataExt;

use blkring::{ErrorKind, Flags};
use blkring_drivers::nbd::Framing;
use blkring_tests::conformance::{assert_holds, pattern};
use blkring_tests::nbd::Server;
use blkring_tests::nbd::script::{Offer, Script};

use crate::{FLUSH, WRITE, WRITE_ZEROES, image, open};

#[test]
fn each_flag_maps_to_its_nbd_command_flag() {
    let cases =
        [(Flags::FUA, 1), (Flags::NO_UNMAP, 2), (Flags::NO_FALLBACK, 16), (Flags::all(), 19)];
    let script = Script::serve(Offer::new(Framing::Simple), move |peer| {
        for (_, wire) in cases {
            let zero = peer.answer(0);
            assert_eq!((zero.command, zero.flags, zero.offset, zero.length), (6, wire, 5, 7));
        }
    });
    let device = open(&script.uri());
    cases.into_iter().for_each(|(flags, _)| device.write_zeroes(5, 7, flags).unwrap());
}

#[test]
fn a_large_zero_is_split_only_without_extended_headers() {
    for (framing, pieces) in [(Framing::Structured, 5), (Framing::Extended, 1)] {
        let script = Script::serve(Offer::new(framing), move |peer| {
            let length = (5 << 30) / pieces;
            for piece in 0..pieces {
                let zero = peer.answer(0);
                assert_eq!((zero.offset, zero.length, zero.flags), (9 + piece * length, length, 1));
            }
        });
        open(&script.uri()).write_zeroes(9, 5 << 30, Flags::FUA).unwrap();
    }
}

#[test]
fn a_server_that_finds_a_zero_too_large_gets_smaller_ones() {
    let offer = Offer { block_sizes: Some([1, 512, 1000]), ..Offer::new(Framing::Extended) };
    let script = Script::serve(offer, |peer| {
        assert_eq!(peer.answer(75).length, 2500);
        let pieces = [0; 3].map(|errno| peer.answer(errno)).map(|zero| (zero.offset, zero.length));
        assert_eq!(pieces, [(0, 1000), (1000, 1000), (2000, 500)]);
    });
    open(&script.uri()).write_zeroes(0, 2500, Flags::empty()).unwrap();
}

#[test]
fn missing_server_features_are_emulated_or_rejected() {
    // Flush and zero, but neither FUA nor fast zero.
    let script = Script::serve(Offer { flags: 0x45, ..Offer::new(Framing::Simple) }, |peer| {
        let sent = [0, 0, 95, 0].map(|errno| peer.answer(errno)).map(|it| (it.command, it.flags));
        assert_eq!(sent, [(WRITE_ZEROES, 0), (FLUSH, 0), (WRITE_ZEROES, 0), (WRITE, 0)]);
    });
    let device = open(&script.uri());
    let refusal = device.write_zeroes(0, 512, Flags::NO_FALLBACK).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unsupported);
    device.write_zeroes(0, 512, Flags::FUA).unwrap();
    device.write_zeroes(0, 512, Flags::empty()).unwrap();
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_fast_zero_that_would_be_slow_fails_and_changes_nothing() {
    let server = Server::nbdkit(&["--filter=nozero", "data", "1*512", "zeromode=emulate"]);
    let device = open(&server.uri());
    let refusal = device.write_zeroes(0, 512, Flags::NO_FALLBACK).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Unsupported);
    assert_holds(&device, 0, &[1; 512]);
}

#[test]
#[ignore = "needs nbdkit and qemu-nbd; run tests/run"]
fn real_servers_zero_5_gib_and_keep_space_with_no_unmap() {
    let images = [image(6 << 30), image(6 << 30)];
    let nbdkit = Server::nbdkit(&["file", images[0].path().to_str().unwrap()]);
    let qemu = Server::qemu_nbd(images[1].path(), &["--discard=unmap"]);
    for (server, image) in [nbdkit, qemu].iter().zip(&images) {
        let device = open(&server.uri());
        let allocated_mib = || (image.as_file().metadata().unwrap().blocks() * 512) >> 20;
        let data = pattern(1, 2 << 20);
        device.write_at((5 << 30) - (1 << 20), &data).unwrap();
        device.write_zeroes(0, 5 << 30, Flags::FUA).unwrap();
        assert_holds(&device, (5 << 30) - (1 << 20), &[&[0; 1 << 20], &data[1 << 20..]].concat());
        assert_eq!(allocated_mib(), 1);
        device.write_zeroes(0, 2 << 20, Flags::NO_UNMAP | Flags::FUA).unwrap();
        assert_eq!(allocated_mib(), 3);
    }
}
