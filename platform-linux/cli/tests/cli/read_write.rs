//! `blkring read` and `blkring write`.

use crate::shell::{MIB, Shell, assert_same, random_bytes};

#[test]
fn any_offset_and_length_works_whatever_the_alignment() {
    let shell = Shell::new();
    shell.ok("blkring pool format pool --size 32M; blkring volume create pool disk 4M");
    shell.sparse("disk", 4 * MIB, &[]);
    for uri in ["disk", "volume:disk?pool=pool"] {
        let mut model = vec![0; 4 * MIB];
        let ranges = [(511, 2 * MIB + 3), (0, 1), (4097, 0), (MIB, MIB), (4 * MIB - 5, 5)];
        for (index, (offset, len)) in ranges.into_iter().enumerate() {
            let data = random_bytes(index as u64, len);
            shell.put("input", &data);
            model[offset..][..len].copy_from_slice(&data);
            let feed = if index % 2 == 0 { "<input" } else { "cat input |" };
            shell.ok(&format!("{feed} blkring write '{uri}' --offset {offset}"));
            let line = format!("blkring read '{uri}' --offset {offset:#x} --length {len}");
            assert_same(&shell.bytes(&line), &data);
        }
        assert_same(
            &shell.bytes(&format!("blkring read '{uri}' --offset 0 --length 4MiB")),
            &model,
        );
    }
}

#[test]
fn a_range_past_the_end_touches_nothing() {
    let shell = Shell::new();
    let before = random_bytes(1, 3 * MIB);
    shell.put("disk", &before);
    shell.put("input", &random_bytes(2, 3 * MIB));
    for line in [
        "blkring write disk --offset 1 <input",
        "cat input 2>/dev/null | blkring write disk --offset 1",
        "echo | blkring write disk --offset 3M",
        "blkring write disk --offset 4M",
        "blkring read disk --offset 1 --length 3M",
        "blkring read disk --offset 0xffffffffffffffff --length 2",
    ] {
        assert_eq!(shell.fails(line, "beyond the end"), "");
    }
    shell.fails("blkring write disk?read-only=on --offset 0 <input", "read-only");
    shell.fails("blkring write disk --offset 0 <.", "standard input");
    assert_same(&shell.get("disk"), &before);
}

#[test]
fn input_that_is_too_long_reports_how_much_was_written() {
    let shell = Shell::new();
    shell.ok("head -c 73400320 /dev/zero | blkring write null:?size=70M --offset 0");
    let cause = format!("first {} bytes were written", 69 * MIB);
    shell.fails("blkring write null:?size=70M --offset 0 </dev/zero", &cause);
}

#[test]
fn a_file_grows_only_if_asked_to() {
    let shell = Shell::new();
    shell.put("disk", b"ab");
    shell.ok("printf cde | blkring write disk?can-grow=on --offset 1");
    assert_eq!(shell.get("disk"), b"acde");
}

#[test]
fn writing_a_device_onto_itself_is_refused() {
    let shell = Shell::new();
    shell.put("disk", b"ab");
    shell.fails("blkring write disk?can-grow=on --offset 1 <disk", "onto itself");
    assert_eq!(shell.get("disk"), b"ab");
}

#[test]
fn a_write_continues_in_the_next_zone_unless_there_is_a_gap() {
    let shell = Shell::new();
    shell.put("input", &random_bytes(1, 2 * MIB));
    for feed in ["<input", "cat input |"] {
        shell.ok(&format!("{feed} blkring write 'mem:?zone-size=192k' --offset 192k"));
        let line = format!("{feed} blkring write 'mem:?zone-size=2M&zone-capacity=1M' --offset 0");
        shell.fails(&line, "2097152 bytes at 0: beyond the zone's capacity");
    }
}
