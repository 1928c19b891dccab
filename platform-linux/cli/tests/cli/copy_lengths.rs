//! `copy`, `write` and `read` neither drop nor add a byte, wherever the data ends in a block.

use blkring_tests::nbd::Server;

use crate::shell::{MIB, Shell, assert_same, random_bytes};

const LENGTHS: [usize; 5] = [1, 512, 4097, 8192, 300_001];
const FILE_KEYS: [&str; 3] = ["direct=off", "direct=on", "direct=on&io-uring=off"];

#[test]
fn a_file_is_copied_with_its_exact_length() {
    let shell = Shell::with_direct_io();
    for (len, source_keys) in LENGTHS.into_iter().zip(FILE_KEYS.iter().cycle()) {
        let data = random_bytes(1, len);
        shell.put("source", &data);
        for keys in FILE_KEYS {
            let copy = format!("blkring copy 'source?{source_keys}' 'target?{keys}");
            shell.ok(&format!("rm -f target; {copy}'"));
            assert_same(&shell.get("target"), &data);
            let cases = [(0, "off"), (len, "off"), (len + 1, "off"), (len + 5000, "off")];
            for (old_len, can_grow) in cases.into_iter().chain([(1, "on"), (len + 1, "on")]) {
                let old = random_bytes(2, old_len);
                shell.put("target", &old);
                shell.ok(&format!("{copy}&can-grow={can_grow}'"));
                assert_same(&shell.get("target"), &[&data, &old[len.min(old_len)..]].concat());
            }
        }
    }
}

#[test]
fn a_hole_at_the_end_extends_a_file_that_can_grow() {
    let shell = Shell::with_direct_io();
    for len in [MIB, MIB + 3] {
        shell.sparse("source", len, &[(0, 9)]);
        for keys in FILE_KEYS {
            shell.put("target", b"old contents");
            shell.ok(&format!("blkring copy source 'target?{keys}&can-grow=on'"));
            assert_same(&shell.get("target"), &shell.get("source"));
        }
    }
}

#[test]
fn write_and_read_reach_the_last_byte_of_a_direct_file() {
    let shell = Shell::with_direct_io();
    for len in LENGTHS {
        let data = random_bytes(1, len);
        shell.put("input", &data);
        shell.put("exact", &random_bytes(2, len));
        shell.put("grown", b"");
        shell.ok("blkring write exact?direct=on --offset 0 <input
            cat input | blkring write 'grown?direct=on&can-grow=on' --offset 0");
        for name in ["exact", "grown"] {
            assert_same(&shell.get(name), &data);
            let read = format!("blkring read {name}?direct=on --offset 0 --length");
            assert_same(&shell.bytes(&format!("{read} {len}")), &data);
            shell.fails(&format!("{read} {}", len + 1), "beyond the end");
        }
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn an_export_of_any_length_is_copied_in_both_directions() {
    let shell = Shell::with_direct_io();
    let data = random_bytes(1, 300_001);
    shell.put("source", &data);
    let image = shell.path("image").display().to_string();
    for (image_len, block) in [(data.len(), 1), (74 * 4096, 512), (74 * 4096, 4096)] {
        let old = random_bytes(2, image_len);
        shell.put("image", &old);
        let minimum = format!("blocksize-minimum={block}");
        let policy = ["--filter=blocksize-policy", "file", &image, "blocksize-error-policy=error"];
        let server = Server::nbdkit(&[&policy[..], &[&minimum]].concat());
        shell.put("back", &random_bytes(3, image_len));
        shell.ok(&format!(
            "blkring copy source?direct=on '{0}'; blkring copy '{0}' back?direct=on",
            server.uri()
        ));
        for name in ["image", "back"] {
            assert_same(&shell.get(name), &[&data, &old[data.len()..]].concat());
        }
    }
}

/// NBD forbids a write that is not a multiple of the minimum block size.
#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn an_export_whose_last_block_cannot_be_written_is_left_alone() {
    let shell = Shell::new();
    let old = random_bytes(1, 3 * MIB + 1);
    shell.put("image", &old);
    shell.put("source", &random_bytes(2, old.len()));
    let image = shell.path("image").display().to_string();
    let server =
        Server::nbdkit(&["--filter=blocksize-policy", "file", &image, "blocksize-minimum=512"]);
    let cause = "ends inside a block of 512 bytes";
    shell.fails(&format!("blkring copy source '{}'", server.uri()), cause);
    shell.fails(&format!("blkring write '{}' --offset 0 <source", server.uri()), cause);
    shell.ok(&format!("blkring copy '{}' back", server.uri()));
    assert_same(&shell.get("back"), &old);
}
