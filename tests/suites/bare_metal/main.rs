//! Boots examples/bare-metal on three architectures, and builds the no_std crates for a fourth.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use blkring_tests::conformance::assert_same;
use tempfile::TempDir;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const IMAGES: [&str; 2] = ["nvme.img", "virtio.img"];
const DISK_BYTES: usize = 16 << 20;
const WRITTEN_BYTES: usize = 1 << 20;
const FILLER: u8 = 0x5a;

/// The two disk images, initially filled with [`FILLER`].
struct Disks(TempDir);

impl Disks {
    fn new() -> Self {
        let disks = Self(TempDir::new().unwrap());
        for image in IMAGES {
            fs::write(disks.path(image), vec![FILLER; DISK_BYTES]).unwrap();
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

/// The image that the kernel should leave: each 8-byte word of the first MiB holds the complement
/// of its offset.
fn expected_image() -> Vec<u8> {
    let offsets = (0..WRITTEN_BYTES as u64).step_by(8);
    let mut image: Vec<_> = offsets.flat_map(|offset| (!offset).to_le_bytes()).collect();
    image.resize(DISK_BYTES, FILLER);
    image
}

fn assert_boots(arch: &str, virtio_bus: &str) {
    // Add a second NVMe controller and a PCI virtio device with packed rings to the two default
    // disks.
    let disks = Disks::new();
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
    assert!(passed && console.contains("PASSED: 4 disks"));
    assert!(console.contains(&format!("VirtioBlk at {virtio_bus}")));
    for image in IMAGES.into_iter().chain(["large", "packed"]) {
        assert_same(&fs::read(disks.path(image)).unwrap(), &expected_image(), image);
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

/// This target has 32-bit pointers and no `AtomicU64`.
#[test]
#[ignore = "needs a cross compiler; run tests/run"]
fn core_and_drivers_build_for_a_microcontroller() {
    let output = Command::new(format!("{ROOT}/tests/testbed/cross-cargo"))
        .args(["thumbv7em-none-eabi", "build", "--locked"])
        .args(["--package", "blkring-drivers", "--all-features"])
        .args(["--target-dir", concat!(env!("CARGO_TARGET_TMPDIR"), "/microcontroller")])
        // Optimising would only take longer.
        .env("CARGO_PROFILE_DEV_OPT_LEVEL", "0")
        .current_dir(ROOT)
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");
}
