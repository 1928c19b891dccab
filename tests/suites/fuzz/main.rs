//! Each fuzz target on seeded noise, and on the inputs that `FUZZ_CORPUS` has for it, if set.

use std::path::Path;

use blkring_tests::conformance::pattern;
use blkring_tests::fuzz;

/// A target that nearly all of the inputs get nowhere in no longer tests much.
fn gets_deep(name: &str, inputs: u64) {
    let target = fuzz::target(name);
    let deep = (0..inputs).filter(|&seed| target(&pattern(seed, 400)) > 0).count() as u64;
    assert!(deep >= inputs / 8, "only {deep} of {inputs} inputs got past the parser");
    if let Some(corpus) = std::env::var_os("FUZZ_CORPUS") {
        for entry in Path::new(&corpus).join(name).read_dir().unwrap() {
            target(&std::fs::read(entry.unwrap().path()).unwrap());
        }
    }
}

#[test]
fn nbd_client() {
    gets_deep("nbd-client", 1000);
}

#[test]
fn nbd_server() {
    gets_deep("nbd-server", 100);
}

#[test]
fn nvme() {
    gets_deep("nvme", 500);
}

#[test]
fn pool() {
    gets_deep("pool", 200);
}

#[test]
fn uri() {
    gets_deep("uri", 2000);
}

#[test]
fn virtio() {
    gets_deep("virtio", 500);
}
