//! Behaviour common to all commands: help, usage errors and standard output.

use crate::shell::Shell;

#[test]
fn a_usage_error_prints_one_line_and_exits_with_2() {
    let shell = Shell::new();
    for (arguments, cause) in [
        ("reed mem:", "'read'"),
        ("read mem: --offset 0", "--length"),
        ("read mem: --offset 0 --length 4x", "is not a size"),
        ("bench --depth 0", "cannot be zero"),
        ("bench --time 0", "cannot be zero"),
        ("bench --queues 1M", "cannot exceed"),
        ("bench --rw sideways", "randread"),
        ("bench --time 1 --count 1", "cannot be used with"),
        ("zone reset mem:", "--all"),
        ("zone reset mem: --all --offset 0", "cannot be used with"),
        ("volume clone pool db new", "snapshot"),
        ("doctor nonsense", "not a PCI address"),
    ] {
        assert_eq!(shell.exits_with(2, &format!("blkring {arguments}"), cause), "");
    }
    assert_eq!(shell.run("blkring").status.code(), Some(2));
}

#[test]
fn help_and_version_succeed() {
    let shell = Shell::new();
    let help = shell.ok("blkring --help");
    for form in ["nvme-pci:", "nbds://", "rbd:POOL/IMAGE", "server:SOCKET"] {
        assert!(help.contains(form), "{form}");
    }
    assert!(shell.ok("blkring bench --help").contains("--no-latency"));
    assert_eq!(
        shell.ok("blkring --version").trim(),
        concat!("blkring ", env!("CARGO_PKG_VERSION"))
    );
}

#[test]
fn a_closed_pipe_is_ignored_and_a_full_disk_is_reported() {
    let shell = Shell::new();
    for command in ["read 'null:?size=1T' --offset 0 --length 1T", "zone report mem:?zone-size=64k"]
    {
        let line = format!("{{ blkring {command}; echo $? >status; }} | head -c 1");
        assert_eq!(shell.bytes(&line).len(), 1);
        assert_eq!(shell.get("status"), b"0\n");
    }
    shell.fails("blkring info mem: >/dev/full", "standard output: No space left");
}

#[test]
fn completions_and_the_manual_include_nested_commands() {
    let shell = Shell::new();
    for name in ["bash", "zsh", "fish"] {
        let script = shell.ok(&format!("blkring completions {name}"));
        assert!(script.contains("rollback") && script.contains("no-unmap"), "{name}");
    }
    let page = shell.ok("blkring man");
    for part in [".TH blkring 1", ".SS \"blkring snapshot rollback\"", r"\-\-no\-unmap"] {
        assert!(page.contains(part), "{part}");
    }
}
