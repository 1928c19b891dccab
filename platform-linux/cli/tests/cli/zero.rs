//! `zero` and `discard`.

use crate::shell::{MIB, Shell, assert_same, random_bytes};

#[test]
fn zeroing_frees_space_unless_told_not_to() {
    let shell = Shell::new();
    let mut model = random_bytes(1, 4 * MIB);
    shell.put("disk", &model);
    shell.ok("blkring zero disk --offset 1M --length 1M --no-unmap --fua");
    assert!(shell.allocated("disk") >= 4 * MIB);
    shell.ok("blkring zero disk --offset 2M --length 1M --fast");
    assert!(shell.allocated("disk") < 3 * MIB + MIB / 2);
    model[MIB..3 * MIB].fill(0);
    assert_same(&shell.get("disk"), &model);

    shell.ok("blkring discard disk --offset 1M --length 3M");
    assert!(shell.allocated("disk") < MIB + MIB / 2);
    assert_same(&shell.get("disk")[..MIB], &model[..MIB]);
}

#[test]
fn invalid_ranges_report_their_cause() {
    let shell = Shell::new();
    for command in ["zero", "discard"] {
        shell.fails(&format!("blkring {command} mem: --offset 1 --length 512"), "blocks of 512");
        shell.fails(&format!("blkring {command} mem: --offset 1G --length 512"), "beyond the end");
        shell.fails(
            &format!("blkring {command} mem:?read-only --offset 0 --length 4k"),
            "read-only",
        );
    }
}
