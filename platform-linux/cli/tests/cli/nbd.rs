//! `info`, `copy`, `zero` and `bench` on NBD servers.

use blkring_tests::nbd::{Listen, Server};

use crate::shell::{MIB, Shell, assert_same, random_bytes};

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn info_lists_exports() {
    let shell = Shell::new();
    shell.ok("mkdir exports; truncate -s 1M exports/alpha; truncate -s 2M exports/beta");
    let server = Server::nbdkit(&["file", &format!("dir={}", shell.path("exports").display())]);
    let info = |export| format!("blkring info '{}'", server.uri_with("nbd", export, &[]));
    let beta = shell.json(&info("beta"));
    assert_eq!((&beta["capacity"], &beta["can-flush"]), (&(2 * MIB).into(), &true.into()));
    let exports = beta["exports"].as_array().unwrap();
    assert!(exports.iter().any(|export| export["name"] == "alpha" && export["capacity"] == MIB));
    assert!(shell.ok(&info("")).contains("alpha   1 MiB  writable  flush,"));
    shell.fails(&info("gamma"), "\"alpha\"");
}

#[test]
#[ignore = "needs nbdkit and qemu-nbd; run tests/run"]
fn copy_preserves_holes_in_both_directions() {
    let shell = Shell::new();
    shell.sparse("source", 32 * MIB, &[(1, 9), (7 * MIB + 1, MIB), (32 * MIB - 9, 9)]);
    let image = shell.path("image").display().to_string();
    let restricted = ["--filter=blocksize-policy", "--filter=multi-conn", "file", &image];
    let limits = ["blocksize-minimum=4096", "blocksize-maximum=64K", "multi-conn-mode=disable"];
    let starts: [&dyn Fn() -> Server; 4] = [
        &|| Server::nbdkit(&["file", &image]),
        &|| Server::nbdkit(&[&restricted[..], &limits].concat()),
        &|| Server::qemu_nbd(image.as_ref(), &["--discard=unmap"]),
        // This server advertises multi-conn, but accepts fewer connections than `copy` opens.
        &|| Server::activate(Listen::Unix, "qemu-nbd", &["-tfraw", "-e2", "--discard=on", &image]),
    ];
    for start in starts {
        shell.put("image", &random_bytes(1, 32 * MIB));
        let server = start();
        shell.ok(&format!("blkring copy source '{0}'; blkring copy '{0}' back", server.uri()));
        for name in ["image", "back"] {
            assert_same(&shell.get(name), &shell.get("source"));
            assert!(shell.allocated(name) < 2 * MIB, "{name}");
        }
        shell.ok("rm back");
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn one_export_is_not_copied_onto_itself() {
    let shell = Shell::new();
    let server = Server::activate(Listen::Tcp, "nbdkit", &["memory", "1M"]);
    let other = format!("nbd://localhost:{}", server.address().port());
    shell.fails(&format!("blkring copy '{}' '{other}'", server.uri()), "onto itself");
    let server = Server::nbdkit(&["memory", "1M"]);
    shell.ok(&format!("ln -s '{}' link", server.socket().display()));
    shell
        .fails(&format!("blkring copy '{}' nbd+unix:///?socket=link", server.uri()), "onto itself");
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_server_that_fails_is_reported() {
    let shell = Shell::new();
    let server = Server::nbdkit(&["--filter=error", "pattern", "32M", "error-pread-rate=50%"]);
    shell.fails(&format!("blkring copy '{}' new", server.uri()), "cannot read at");
    assert!(shell.names().is_empty());
    for options in ["", "--no-latency"] {
        let line = format!("blkring bench '{}' --count 200 --json {options}", server.uri());
        assert!(shell.fails(&line, "requests failed").contains("\"ios\": 200,"));
    }

    let server = Server::nbdkit(&["--filter=error", "memory", "32M", "error-pwrite-rate=100%"]);
    shell.put("source", &random_bytes(1, MIB));
    shell.fails(&format!("blkring copy source '{}'", server.uri()), "cannot write at");

    let server = Server::nbdkit(&["--filter=nozero", "memory", "1M"]);
    let zero = format!("blkring zero '{}' --offset 0 --length 1M", server.uri());
    shell.fails(&format!("{zero} --fast"), "fast");
    shell.ok(&zero);
}
