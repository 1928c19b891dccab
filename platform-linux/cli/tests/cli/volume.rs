//! `pool`, `volume` and `snapshot`.

use crate::serve::START;
use crate::shell::{MIB, Shell, assert_same, random_bytes};

#[test]
fn volumes_are_created_snapshotted_cloned_and_removed() {
    let shell = Shell::new();
    let read =
        |name| shell.ok(&format!("blkring read 'volume:{name}?pool=p' --offset 1G --length 3"));
    shell.ok("blkring pool format p --size 64M --cluster-size 128k
        blkring volume create p db 1T
        printf old | blkring write 'volume:db?pool=p' --offset 1G
        blkring snapshot create p db monday
        printf new | blkring write 'volume:db?pool=p' --offset 1G
        blkring snapshot create p db tuesday
        blkring volume clone p db@tuesday fork
        blkring volume resize p fork 2T
        blkring snapshot rollback p db monday");
    assert_eq!(["db", "db@tuesday", "fork"].map(read), ["old", "new", "new"]);

    let fork = &shell.json("blkring volume list p")[1];
    assert_eq!((&fork["size"], &fork["origin"]), (&(2u64 << 40).into(), &"db@tuesday".into()));
    assert_eq!(shell.json("blkring snapshot list p db")[1]["name"], "tuesday");
    assert!(shell.ok("blkring volume list p").contains("fork  2 TiB  128 KiB"));
    assert!(shell.ok("blkring snapshot list p db").contains("monday"));
    let info = shell.json("blkring pool info p");
    let figures = ["cluster-size", "data", "volumes", "snapshots"].map(|key| info[key].clone());
    assert_eq!(figures, [128 << 10, 256 << 10, 2, 2]);

    shell.ok("blkring copy 'volume:fork?pool=p' image");
    assert!(shell.allocated("image") < MIB);
    shell.ok("blkring snapshot remove p db monday
        blkring volume remove p db
        blkring volume remove p fork");
    assert_eq!(shell.json("blkring pool info p")["data"], 0);
    assert!(shell.ok("blkring pool check p").starts_with("no damage"));
}

#[test]
fn bad_input_is_refused() {
    let shell = Shell::new();
    let before = random_bytes(1, 16 * MIB);
    shell.put("p", &before);
    shell.fails("blkring pool format p", "--force");
    shell.fails("blkring volume list p", "pool");
    shell.fails("blkring pool format new", "--size");
    shell.fails("blkring pool format new --size 16M --cluster-size 5000", "cluster");
    assert_same(&shell.get("p"), &before);
    assert_eq!(shell.names(), ["p"]);

    shell.ok("blkring pool format p --force; blkring volume create p db 1G");
    shell.fails("blkring volume create p db 1G", "exists");
    shell.fails("blkring volume create p a@b 1G", "a@b");
    shell.fails("blkring volume resize p db 1M", "shrink");
    shell.fails("blkring snapshot rollback p db never", "never");
    shell.fails("blkring copy p 'volume:nothing?pool=p'", "overlaps");
    let _owner = blkring::volume::open(shell.path("p")).unwrap();
    shell.fails("blkring volume list p", "busy");
}

#[test]
fn check_reports_damage_and_never_writes() {
    let shell = Shell::new();
    shell.ok("blkring pool format p --size 16M; blkring volume create p landmark 1G");
    let mut bytes = shell.get("p");
    let record = bytes.windows(8).position(|window| window == b"landmark").unwrap();
    bytes[record] ^= 1;
    shell.put("p", &bytes);
    assert!(shell.fails("blkring pool check p", "damaged").starts_with("damage: "));
    assert!(shell.fails("blkring pool check p --json", "damaged").contains("\"fault\""));
    assert_same(&shell.get("p"), &bytes);
}

#[test]
fn a_snapshot_is_named_by_one_argument_or_by_two() {
    let shell = Shell::new();
    shell.ok("blkring pool format p --size 16M; blkring volume create p db 1G
        printf old | blkring write 'volume:db?pool=p' --offset 0
        blkring snapshot create p db@monday
        blkring snapshot create p db tuesday
        printf new | blkring write 'volume:db?pool=p' --offset 0
        blkring snapshot rollback p db@monday
        blkring volume clone p db tuesday fork");
    assert_eq!(shell.ok("blkring read 'volume:db?pool=p' --offset 0 --length 3"), "old");
    assert_eq!(shell.json("blkring volume list p")[1]["origin"], "db@tuesday");
    assert_eq!(shell.json("blkring snapshot list p db@tuesday")[0]["name"], "tuesday");

    shell.ok("blkring snapshot remove p db@monday");
    shell.fails("blkring snapshot list p db@monday", "no snapshot");
    shell.exits_with(2, "blkring snapshot remove p db", "NAME@SNAPSHOT");
    shell.fails("blkring snapshot remove p db@monday tuesday", "db@monday");
    shell.fails("blkring volume remove p db@tuesday", "db@tuesday");
    assert_eq!(shell.json("blkring snapshot list p db").as_array().unwrap().len(), 1);
    for list in ["volume list p", "snapshot list p db --json"] {
        shell.fails(&format!("blkring {list} >/dev/full"), "standard output");
    }
}

#[test]
fn a_volume_grows_by_a_size_with_a_plus_sign() {
    let shell = Shell::new();
    shell.ok("blkring pool format p --size 16M; blkring volume create p db 1G
        blkring volume resize p db +2G; blkring volume resize p db +0");
    shell.fails("blkring volume resize p db +0xffffffffffffffff", "16 EiB");
    shell.fails("blkring volume resize p other +1G", "other");
    shell.exits_with(2, "blkring volume resize p db +", "not a size");
    shell.exits_with(2, "blkring volume create p other +1G", "not a size");
    assert_eq!(shell.json("blkring volume list p")[0]["size"], 3u64 << 30);
}

#[test]
fn a_rollback_names_the_writer() {
    let shell = Shell::new();
    // The input exceeds a pipe's buffer, so `head` ends only once the writer has the volume open.
    let warning = shell.warning(&format!(
        r#"{START}
        blkring pool format p --size 16M; blkring volume create p db 4M
        printf old | blkring write 'volume:db?pool=p' --offset 0
        blkring snapshot create p db@monday
        printf new | blkring write 'volume:db?pool=p' --offset 0
        start --pool p 2>log
        mkfifo input
        blkring write 'volume:db?pool=server:' --offset 1M <input &
        writer=$!
        exec 3>input; head -c 2097152 /dev/zero >&3
        blkring snapshot rollback server: db@monday
        exec 3>&-; wait $writer; printf $writer >writer
        [ "$(blkring read 'volume:db?pool=server:' --offset 0 --length 3)" = old ]"#
    ));
    let writer = String::from_utf8(shell.get("writer")).unwrap();
    assert!(warning.contains(&format!("process {writer} has \"db\" open")), "{warning}");
}
