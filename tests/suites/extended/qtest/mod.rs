//! Runs the virtio driver in this process against the virtio-blk device of QEMU 10.
//!
//! QEMU boots no guest. This process takes the guest's place: it accesses the device's registers
//! through QEMU's qtest protocol, and shares the machine's RAM as a file.

mod backend;
mod memory;
mod transport;

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

pub(crate) use backend::open;
use memory::RAM_BYTES;
use tempfile::TempDir;

/// The x86 instruction `hlt`. The firmware consists of nothing else.
const HALT: u8 = 0xf4;

/// Where `tests/testbed/backports` has unpacked QEMU. Call this on the host.
pub(crate) fn qemu_root() -> PathBuf {
    let home = || PathBuf::from(std::env::var_os("HOME").expect("HOME is set")).join(".cache");
    let cache = std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
    let root = cache.join("blkring/qemu-backports");
    assert!(root.exists(), "{} is missing; run tests/extended", root.display());
    root
}

/// A running QEMU that speaks qtest on its standard input and output. Dropping it kills it.
struct Qemu {
    child: Child,
    directory: TempDir,
}

impl Qemu {
    fn start(root: &str, disk: &str, properties: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join("firmware"), [HALT; 64 << 10]).unwrap();
        let arguments = format!(
            "-machine microvm,acpi=off,memory-backend=ram -accel tcg,tb-size=1 -bios firmware \
             -nodefaults -display none -qtest stdio -qtest-log none -m {RAM_BYTES}B \
             -object memory-backend-file,id=ram,size={RAM_BYTES},mem-path=ram,share=on \
             -global virtio-mmio.force-legacy=false \
             -blockdev host_device,node-name=disk,filename={disk},cache.direct=on \
             -device virtio-blk-device,bus=virtio-mmio-bus.0,drive=disk,{properties}"
        );
        let child = Command::new(format!("{root}/usr/bin/qemu-system-x86_64"))
            .args(arguments.split(' '))
            .env("LD_LIBRARY_PATH", format!("{root}/usr/lib/x86_64-linux-gnu"))
            .current_dir(&directory)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        Self { child: child.expect("cannot start QEMU"), directory }
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
