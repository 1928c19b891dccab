//! Tests device discovery on PCI and MMIO, with ordinary memory standing in for the registers.
#![allow(unsafe_code, reason = "wraps ordinary memory as a register window")]

use std::ptr::NonNull;

use blkring::{ErrorKind, RequestError};
use blkring_drivers::hal::Mmio;
use blkring_drivers::virtio::{Config, MmioTransport, PciTransport, Transport};
use blkring_tests::conformance::pattern;
use blkring_tests::virtio_model::HeapHal;

use crate::fixture::new_device;

fn window(words: Vec<u32>) -> Mmio {
    let words = words.leak();
    let len = size_of_val(words);
    // SAFETY: the memory is leaked, so it stays valid. No device is behind it, so no DMA can
    // result.
    unsafe { Mmio::new(NonNull::from(words).cast(), len) }
}

/// The configuration space of a modern device whose four register blocks are in BAR 4.
fn modern() -> [u32; 64] {
    let mut space = [0; 64];
    (space[0], space[1], space[0x34 / 4]) = (0x1042_1af4, 1 << 20, 0x40);
    for kind in 1..=4u32 {
        let at = 0x20 + 0x20 * kind;
        let next = if kind == 4 { 0 } else { at + 0x20 };
        let capability = [9 | next << 8 | 20 << 16 | kind << 24, 4, 0x100 * (kind - 1), 0x100, 4];
        space[at as usize / 4..][..5].copy_from_slice(&capability);
    }
    space
}

fn probe(space: [u32; 64], bar: Mmio) -> Result<PciTransport, RequestError> {
    PciTransport::new(|offset| space[usize::from(offset / 4)], |index| (index == 4).then_some(bar))
}

#[track_caller]
fn assert_refused(change: impl FnOnce(&mut [u32; 64]), kind: ErrorKind, message: &str) {
    let mut space = modern();
    change(&mut space);
    let error = probe(space, window(vec![0; 0x100])).unwrap_err();
    assert!(error.kind() == kind && error.message().contains(message), "{error:?}");
}

#[test]
fn a_legacy_only_pci_device_is_refused_with_the_reason() {
    let legacy = |space: &mut [u32; 64]| (space[0], space[0x40 / 4]) = (0x1001_1af4, 0x11);
    assert_refused(legacy, ErrorKind::Unsupported, "legacy-only");
}

#[test]
fn broken_pci_devices_are_refused() {
    assert_refused(|space| space.fill(u32::MAX), ErrorKind::Gone, "gone");
    assert_refused(|space| space[0] = 0x1041_1af4, ErrorKind::Unsupported, "not a virtio block");
    let loops = |space: &mut [u32; 64]| space[0x40 / 4] = 9 | 0x40 << 8 | 20 << 16 | 1 << 24;
    assert_refused(loops, ErrorKind::Protocol, "missing");
    assert_refused(|space| space[0x48 / 4] = 0x304, ErrorKind::Protocol, "outside its BAR");
    assert_refused(|space| space[0x4c / 4] = u32::MAX, ErrorKind::Protocol, "outside its BAR");
    assert_refused(|space| space[0x44 / 4] = 2, ErrorKind::Protocol, "outside its BAR");
    assert_refused(|space| space[0x4c / 4] = 55, ErrorKind::Protocol, "outside its window");
    assert_refused(|space| space[0x48 / 4] = 2, ErrorKind::Protocol, "misaligned");
}

#[test]
fn a_pci_device_that_reads_as_all_ones_is_gone() {
    let transport = probe(modern(), window(vec![u32::MAX; 0x100])).unwrap();
    assert_eq!(transport.status().unwrap_err().kind(), ErrorKind::Gone);
}

#[test]
fn a_doorbell_is_one_register_inside_its_block() {
    let bar = window(vec![0; 0x100]);
    let (transport, notify_off) = (probe(modern(), bar).unwrap(), bar.register::<u16>(30).unwrap());
    notify_off.write(0x3f);
    transport.notify(transport.doorbell(5).unwrap());
    assert_eq!(bar.register::<u32>(0x1fc).unwrap().read(), 5);
    notify_off.write(0x40);
    assert_eq!(transport.doorbell(5).unwrap_err().kind(), ErrorKind::Protocol);
}

#[test]
fn no_configuration_space_makes_the_driver_panic() {
    let bar = window(vec![1; 0x100]);
    for seed in 0..3000 {
        let mut space = modern();
        for [at, shift, byte] in pattern(seed, 9).as_chunks().0 {
            space[13 + usize::from(at % 51)] ^= u32::from(*byte) << (shift % 4 * 8);
        }
        let start = |transport| new_device(transport, HeapHal::default(), Config::default());
        assert!(probe(space, bar).and_then(start).is_err(), "plain memory is no device");
    }
}

#[test]
fn mmio_probing_identifies_the_device() {
    let probe = |start: [u32; 3], words: usize| {
        let registers = start.into_iter().chain(std::iter::repeat(0)).take(words).collect();
        MmioTransport::new(window(registers)).map(|it| it.is_legacy()).map_err(|error| error.kind())
    };
    let magic = 0x7472_6976;
    assert_eq!(probe([magic, 2, 2], 0x80), Ok(false));
    assert_eq!(probe([magic, 1, 2], 0x80), Ok(true));
    assert_eq!(probe([magic, 2, 0], 0x80), Err(ErrorKind::NotFound));
    assert_eq!(probe([u32::MAX; 3], 0x80), Err(ErrorKind::NotFound));
    assert_eq!(probe([magic, 2, 1], 0x80), Err(ErrorKind::Unsupported));
    assert_eq!(probe([magic, 3, 2], 0x80), Err(ErrorKind::Unsupported));
    assert_eq!(probe([magic, 2, 2], 0x20), Err(ErrorKind::InvalidInput));
}

#[test]
fn only_the_defined_causes_of_an_mmio_interrupt_are_acknowledged() {
    let registers = window([0x7472_6976, 2, 2].into_iter().chain([0; 0x7d]).collect());
    let transport = MmioTransport::new(registers).unwrap();
    let [causes, acknowledged] = [0x60, 0x64].map(|at| registers.register::<u32>(at).unwrap());
    for (raised, expected) in [(!3, 0), (!2, 1), (3, 3)] {
        causes.write(raised);
        assert_eq!(
            (transport.acknowledge_interrupt(), acknowledged.read()),
            (expected != 0, expected)
        );
    }
}
