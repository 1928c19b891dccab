//! examples/nbd_smoltcp.rs against nbdkit, on a tap device in a network namespace of its own.

use std::fs;
use std::process::Command;

use blkring_tests::conformance::assert_same;
use blkring_tests::programs::{example, output_of};

use crate::image;

/// nbdkit listens before it runs the `--run` command, and exits when that command does.
const SCRIPT: &str = r#"
    PATH=$PATH:/usr/sbin:/sbin
    ip tuntap add tap0 mode tap
    ip address add 192.0.2.1/24 dev tap0
    ip link set tap0 up
    timeout -s KILL 200 nbdkit --ipaddr 192.0.2.1 --port 10809 file "$IMAGE" \
        --run '"$EXAMPLE" tap0 192.0.2.2/24 192.0.2.1:10809 --write'
"#;

#[test]
#[ignore = "needs nbdkit, iproute2, user namespaces and /dev/net/tun; run tests/run"]
fn the_example_writes_zeroes_and_reads() {
    let image = image(1 << 20);
    let mut command = Command::new("unshare");
    command.args(["--user", "--map-root-user", "--net", "sh", "-ec", SCRIPT]);
    command.env("IMAGE", image.path()).env("EXAMPLE", example("nbd_smoltcp").get_program());
    let output = output_of(&mut command);

    let mut expected: Vec<u8> = (b'a'..=b'z').cycle().take(64 << 10).collect();
    expected[4..8].fill(0);
    let sum: u32 = expected.iter().map(|&byte| u32::from(byte)).sum();
    let start = r"abcd\x00\x00\x00\x00ijkl";
    let report = format!("it starts with {start}, and its first 64 KiB add up to {sum}");
    assert_eq!(output, format!("1048576 bytes\n{report}\n"));
    expected.resize(1 << 20, 0);
    assert_same(&fs::read(image.path()).unwrap(), &expected, "the image");
}
