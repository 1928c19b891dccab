//! Boots examples/bare-metal on three architectures, checks its compiled code, and builds the no_std
//! crates for a fourth.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use blkring_tests::conformance::assert_same;
use blkring_tests::programs::output_of;
use tempfile::TempDir;

use crate::fixture::{PARTITION_OFFSET, ROOT, assert_copied, make_disk};

const IMAGES: [&str; 2] = ["nvme.img", "virtio.img"];
const DISK_BYTES: usize = 16 << 20;
const PARTITION_TABLE_BYTES: usize = 512;
const PATTERN_OFFSET: usize = 1 << 20;
const FILLER: u8 = 0x5a;

/// The two disk images, each with a FAT partition and otherwise filled with [`FILLER`].
struct Disks(TempDir);

impl Disks {
    fn new() -> Self {
        let disks = Self(TempDir::new().unwrap());
        for image in IMAGES {
            fs::write(disks.path(image), vec![FILLER; DISK_BYTES]).unwrap();
            make_disk(&disks.path(image));
        }
        disks
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Boots the kernel. Returns whether QEMU reported success, and the console output.
    fn boot(&self, arch: &str, qemu_arguments: &str) -> (bool, String) {
        let output = Command::new("timeout")
            .args(["900", &format!("{ROOT}/examples/bare-metal/run"), arch])
            .args(qemu_arguments.split_whitespace())
            .env("DISKS", self.0.path())
            .stdin(Stdio::null())
            .output()
            .unwrap();
        let console = String::from_utf8_lossy(&output.stdout).into_owned();
        println!("{}{console}", String::from_utf8_lossy(&output.stderr));
        (output.status.success(), console)
    }
}

/// What the kernel should leave before the partition of `image`: the partition table and the filler
/// as they were, and then the pattern, in which each 8-byte word holds the complement of its offset.
fn expected_start(mut image: Vec<u8>) -> Vec<u8> {
    image.truncate(PARTITION_TABLE_BYTES);
    image.resize(PATTERN_OFFSET, FILLER);
    let offsets = (PATTERN_OFFSET as u64..PARTITION_OFFSET as u64).step_by(8);
    image.extend(offsets.flat_map(|offset| (!offset).to_le_bytes()));
    image
}

fn assert_boots(arch: &str, virtio_bus: &str) {
    // Add a second NVMe controller and a PCI virtio device with packed rings to the two default
    // disks.
    let disks = Disks::new();
    let expected = expected_start(fs::read(disks.path(IMAGES[0])).unwrap());
    let mut extra_arguments = String::new();
    for (name, device) in [
        ("large", "nvme,serial=2,logical_block_size=4096,physical_block_size=4096"),
        ("packed", "virtio-blk-pci,disable-legacy=on,packed=on"),
    ] {
        let path = disks.path(name);
        fs::copy(disks.path(IMAGES[0]), &path).unwrap();
        extra_arguments += &format!(" -drive if=none,id={name},format=raw,file={}", path.display());
        extra_arguments += &format!(" -device {device},drive={name}");
    }
    let (passed, console) = disks.boot(arch, &extra_arguments);
    assert!(passed && console.contains("PASSED: 4 disks, and all memory was freed"));
    assert_eq!(console.matches(" interrupts").count(), 4);
    assert!(console.contains(&format!("VirtioBlk at {virtio_bus}")));
    for image in IMAGES.into_iter().chain(["large", "packed"]) {
        assert_same(&fs::read(disks.path(image)).unwrap()[..PARTITION_OFFSET], &expected, image);
        let listing = assert_copied(&disks.path(image), "kernel/upper case.txt");
        assert!(listing.contains("input") && !listing.contains("scratch"), "{listing}");
    }

    // Check that the kernel can also fail, with a disk that discards writes and reads as zeros.
    let null_disk = "-blockdev null-co,node-name=n,read-zeroes=on -device nvme,serial=2,drive=n";
    let (passed, console) = disks.boot(arch, null_disk);
    assert!(
        !passed && console.contains("FAILED: the data read back differs from the data written")
    );
}

#[test]
#[ignore = "needs QEMU and a cross compiler; run tests/run"]
fn x86_64_boots() {
    assert_boots("x86_64", "PCI");
}

#[test]
#[ignore = "needs QEMU and a cross compiler; run tests/run"]
fn aarch64_boots() {
    assert_boots("aarch64", "MMIO");
}

#[test]
#[ignore = "needs QEMU and a cross compiler; run tests/run"]
fn riscv64_boots() {
    assert_boots("riscv64", "MMIO");
}

#[test]
#[ignore = "needs QEMU and a cross compiler; run tests/run"]
fn code_and_stack_stay_within_a_tenth_of_the_recorded_figures() {
    let output =
        Command::new(format!("{ROOT}/examples/bare-metal/sizes")).arg("--check").output().unwrap();
    println!("{}", String::from_utf8_lossy(&output.stdout));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// A hypervisor cannot emulate an access that also updates its base register, or that is a pair.
#[test]
#[ignore = "needs a cross compiler; run tests/run"]
fn aarch64_register_accesses_are_plain_loads_and_stores() {
    let folder = TempDir::new().unwrap();
    let listing = folder.path().join("registers.s");
    output_of(
        Command::new(format!("{ROOT}/tests/testbed/cross-cargo"))
            .args(["aarch64-unknown-none", "rustc", "--release", "--locked", "--target-dir=target"])
            .args(["--example=registers", "--", &format!("--emit=asm={}", listing.display())])
            .current_dir(format!("{ROOT}/examples/bare-metal")),
    );
    let listing = fs::read_to_string(listing).unwrap();
    for (word, suffix) in [("u8", "b"), ("u16", "h"), ("u32", "")] {
        for (function, mnemonic) in [("read", "ldr"), ("write", "str")] {
            let label = format!("{function}_{word}:");
            let body = listing.lines().skip_while(|line| *line != label).map(str::trim);
            let accesses: Vec<_> = body
                .take_while(|line| !line.starts_with(".Lfunc_end"))
                .filter(|line| line.contains('[') && !line.contains("[sp"))
                .collect();
            // A pre-indexed access ends in `]!`, and a post-indexed one in its offset.
            let is_plain = |line: &&str| {
                line.starts_with(&format!("{mnemonic}{suffix}\t")) && line.ends_with(']')
            };
            assert!(!accesses.is_empty() && accesses.iter().all(is_plain), "{label} {accesses:?}");
        }
    }
}

/// This target has 32-bit pointers and no `AtomicU64`.
#[test]
#[ignore = "needs a cross compiler; run tests/run"]
fn core_and_drivers_build_for_a_microcontroller() {
    let output = Command::new(format!("{ROOT}/tests/testbed/cross-cargo"))
        .args(["thumbv7em-none-eabi", "build", "--locked"])
        .args(["--package", "blkring-core", "--package", "blkring-drivers"])
        .arg("--features=nbd,volume,block-device-driver,embedded-io-async,embedded-sdmmc")
        .args(["--target-dir", concat!(env!("CARGO_TARGET_TMPDIR"), "/microcontroller")])
        // Optimising would only take longer.
        .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0")
        .current_dir(ROOT)
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");
}
