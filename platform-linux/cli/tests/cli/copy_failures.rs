//! `copy` reports success only if all of the source is durable on the destination.

use blkring_tests::nbd::Server;

use crate::shell::{MIB, Shell, random_bytes};

/// A 4 MiB export of zeros that runs a shell command for each write.
fn export_that_runs(command: &str) -> Server {
    let write = format!("pwrite=cat >/dev/null; {command}");
    Server::nbdkit(&["eval", "get_size=echo 4M", "pread=head -c $3 /dev/zero", "flush=:", &write])
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_source_that_changes_its_size_is_reported() {
    let shell = Shell::new();
    let resize = |size| {
        shell.sparse("source", 2 * MIB, &[(0, 9)]);
        export_that_runs(&format!("truncate -s {size} '{}'", shell.path("source").display()))
    };
    let server = resize("1M");
    let line = format!("blkring copy source '{}'", server.uri());
    shell.fails(&line, "shrank from 2097152 to 1048576 bytes");
    let server = resize("1M");
    shell.ok(&format!("blkring copy source '{}' --length 1M", server.uri()));
    let server = resize("3M");
    let warning = shell.warning(&format!("blkring copy source '{}'", server.uri()));
    assert!(warning.contains("grew from 2097152 to 3145728 bytes"), "{warning}");
}

#[test]
fn a_source_that_hides_its_size_is_refused() {
    let shell = Shell::new();
    shell.fails("blkring copy /proc/version new", "reports a size of 0");
    assert!(shell.names().is_empty());
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn a_read_that_fails_after_the_first_block_leaves_no_file() {
    let shell = Shell::new();
    let read = "pread=[ $4 -lt 262144 ] && head -c $3 /dev/zero";
    let server = Server::nbdkit(&["eval", "get_size=echo 512K", read]);
    shell.fails(&format!("blkring copy '{}' new", server.uri()), "cannot read at 262144");
    assert!(shell.names().is_empty());
}

#[test]
fn a_signal_is_not_reported_as_success() {
    let shell = Shell::new();
    for (signal, status) in [("HUP", 129), ("INT", 130), ("TERM", 143)] {
        let line =
            format!("timeout --preserve-status -s {signal} 0.2 blkring copy null:?size=1T new");
        assert_eq!(shell.run(&line).status.code(), Some(status), "{signal}");
    }
    assert!(shell.names().is_empty());
}

#[test]
#[ignore = "needs strace; run tests/run"]
fn a_new_file_is_kept_only_if_its_name_is_durable() {
    let shell = Shell::new();
    shell.put("source", &random_bytes(1, MIB));
    let copy =
        |options: &str| format!("strace -o trace {options} blkring copy source \"$PWD/new\"");
    // The first call syncs the file's link count, and the second its directory.
    for call in [1, 2] {
        shell.fails(&copy(&format!("-e inject=fsync:error=EIO:when={call}")), "cannot create");
        assert_eq!(shell.names(), ["source", "trace"]);
    }
}

#[test]
#[ignore = "needs strace; run tests/run"]
fn a_directory_that_cannot_be_read_is_synced_with_its_file_system() {
    let shell = Shell::new();
    shell.put("source", &random_bytes(1, MIB));
    // Without these capabilities, permissions apply to root too.
    let user = if rustix::process::geteuid().is_root() {
        "setpriv --bounding-set=-dac_override,-dac_read_search"
    } else {
        ""
    };
    shell.ok(&format!(
        "mkdir -m 300 box; strace -o trace -e syncfs {user} blkring copy source box/new
         chmod 700 box; cmp source box/new; grep -q '^syncfs.*= 0' trace"
    ));
}

#[test]
fn an_empty_file_is_claimed_before_it_is_extended() {
    let shell = Shell::new();
    shell.put("source", b"data");
    let holder = std::fs::File::create(shell.path("empty")).unwrap();
    holder.lock().unwrap();
    shell.fails("blkring copy source empty", "in use");
    assert_eq!(shell.get("empty"), b"");
    shell.ok("blkring copy source empty --force");
    assert_eq!(shell.get("empty"), b"data");
}
