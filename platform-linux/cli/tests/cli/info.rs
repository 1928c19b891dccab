//! `blkring info`.

use crate::shell::Shell;

#[test]
fn properties_have_libblkio_names_and_json_types() {
    let shell = Shell::new();
    let info = shell.json("blkring info mem:?size=1.5M");
    assert_eq!(info["capacity"], 3 << 19);
    assert_eq!(info["request-alignment"], 512);
    assert_eq!(info["read-only"], false);
    assert_eq!(info["driver"], "mem");
    assert_eq!(shell.json("blkring info mem:?read-only=on")["read-only"], true);
    assert!(shell.ok("blkring info null:?size=2G").contains("2147483648 (2 GiB)"));
}

#[test]
fn any_file_name_is_accepted() {
    let line = r#"name=$(printf 'a: b?%%41\377'); printf 12345 >"$name"; blkring info "$name""#;
    assert_eq!(Shell::new().json(line)["capacity"], 5);
}

#[test]
fn an_invalid_uri_is_named_in_the_error() {
    let shell = Shell::new();
    shell.fails("blkring info missing.img", "missing.img: No such file");
    shell.fails("blkring info nmve-pci:01:00.0", "\"nvme-pci\"");
    shell.fails("blkring info mem:?sise=1M", "\"size\"");
    shell.fails("blkring info .", "directory");
    shell.fails("blkring info 'two\nlines'", "two\\nlines");
}
