//! Links the kernel at the address where the QEMU machine's RAM is.

use std::env;

fn main() {
    let load_address = match env::var("CARGO_CFG_TARGET_ARCH").as_deref() {
        Ok("aarch64") => "0x40200000",
        Ok("riscv64") => "0x80000000",
        _ => "0x100000",
    };
    // The kernels in `minimal` use this build script too.
    let directory = env!("CARGO_MANIFEST_DIR").trim_end_matches("/minimal");
    println!("cargo::rustc-link-arg=--defsym=LOAD_ADDRESS={load_address}");
    println!("cargo::rustc-link-arg=--script={directory}/kernel.ld");
    println!("cargo::rerun-if-changed={directory}/kernel.ld");
}
