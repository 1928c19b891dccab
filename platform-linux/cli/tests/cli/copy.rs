//! `blkring copy`.

use blkring::devices::Random;
use blkring_tests::nbd::Server;
use blkring_tests::virtio_model::Daemon;

use crate::shell::{MIB, Shell, assert_same, random_bytes};

#[test]
fn a_new_file_gets_the_size_the_data_and_the_holes() {
    let shell = Shell::new();
    shell.sparse("source", 40 * MIB + 3, &[(0, 100), (9 * MIB - 7, MIB), (40 * MIB - 1, 4)]);
    shell.ok("blkring copy source new; : >empty; blkring copy source empty");
    shell.ok("blkring copy source 'file:other?io-uring=off'");
    for name in ["new", "empty", "other"] {
        assert_same(&shell.get(name), &shell.get("source"));
        assert!(shell.allocated(name) < MIB + MIB / 4, "{name}");
    }
    shell.ok(": >nothing; umask 027; blkring copy nothing void");
    assert_eq!(shell.ok("stat -c '%s %a' void"), "0 640\n");
}

#[test]
fn a_huge_hole_is_not_read() {
    let shell = Shell::new();
    shell.sparse("source", 1 << 40, &[(1 << 39, 9)]);
    shell.ok("blkring copy source new");
    assert_eq!(shell.bytes("blkring read new --offset 512G --length 9"), random_bytes(1 << 39, 9));
}

#[test]
fn written_zeros_become_holes_and_replace_old_data() {
    let shell = Shell::new();
    let mut source = random_bytes(1, 4 * MIB);
    source.chunks_mut(32 << 10).step_by(2).for_each(|chunk| chunk.fill(0));
    shell.put("source", &source);
    shell.ok("truncate -s 6M source");
    source.resize(6 * MIB, 0);
    let old = random_bytes(2, 7 * MIB);
    shell.put("old", &old);
    shell.ok("blkring copy source new; blkring copy source old");
    assert_same(&shell.get("new"), &source);
    assert_same(&shell.get("old"), &[&source, &old[6 * MIB..]].concat());
    assert!(shell.allocated("new") < 5 * MIB / 2 && shell.allocated("old") < 7 * MIB / 2);
}

#[test]
fn random_ranges_are_copied_between_devices_of_any_alignment() {
    const LEN: usize = 3 * MIB;
    let shell = Shell::new();
    shell.ok("blkring pool format pool --size 64M --cluster-size 16k");
    shell.ok("blkring volume create pool source 3M; blkring volume create pool target 3M");
    let mut random = Random::new(7);
    let mut below = |bound: usize| random.below(bound as u64) as usize;
    let sources = ["source", "volume:source?pool=pool"];
    let targets = ["target", "volume:target?pool=pool"];
    for round in 0..12 {
        let data: Vec<_> = (0..8).map(|_| (below(LEN - 300_000), below(300_000))).collect();
        shell.sparse("source", LEN, &data);
        shell.put("target", &random_bytes(round as u64, LEN));
        shell.ok(&format!("blkring copy source '{}'", sources[1]));
        shell.ok(&format!("blkring copy target '{}'", targets[1]));
        let (source, target) = (sources[round % 2], targets[round / 2 % 2]);
        let offset = below(MIB);
        let len = below(LEN - offset);
        let mut model = shell.get("target");
        model[..len].copy_from_slice(&shell.get("source")[offset..][..len]);
        shell.ok(&format!("blkring copy '{source}' '{target}' --offset {offset} --length {len}"));
        assert_same(
            &shell.bytes(&format!("blkring read '{target}' --offset 0 --length 3M")),
            &model,
        );
    }
}

#[test]
fn a_copy_onto_itself_is_refused_by_any_name() {
    let shell = Shell::new();
    let before = random_bytes(1, MIB);
    shell.put("disk", &before);
    shell.ok("ln disk hard; ln -s disk soft; ln -s . here");
    for name in ["disk", "./disk", "hard", "soft", "here/disk", "file:%64isk?direct=on"] {
        shell.fails(&format!("blkring copy disk '{name}'"), "onto itself");
    }
    shell.fails("blkring copy \"file://$PWD/soft\" hard --offset 1", "onto itself");
    assert_same(&shell.get("disk"), &before);

    shell.ok("blkring pool format pool --size 16M; blkring volume create pool v 1G");
    shell.fails("blkring copy 'volume:v?pool=pool' 'volume:v?pool=here/pool'", "onto itself");
    shell.fails("blkring copy 'volume:v?pool=pool' pool --length 1M", "overlaps");
    shell.fails("blkring copy pool 'volume:v?pool=pool'", "overlaps");
    shell.ok("blkring pool check pool; blkring copy mem:?size=1M mem:?size=1M");
}

#[test]
fn a_destination_that_is_smaller_or_in_use_is_left_alone() {
    let shell = Shell::new();
    let before = random_bytes(1, MIB);
    shell.put("small", &before);
    shell.put("source", &random_bytes(2, MIB + 1));
    shell.fails("blkring copy source small", "smaller: it has 1048576 bytes, and 1048577");
    shell.fails("blkring copy source mem:?size=1M", "smaller");
    shell.fails("blkring copy source small?read-only=on --length 1", "read-only");
    let holder = std::fs::File::open(shell.path("small")).unwrap();
    holder.lock().unwrap();
    shell.fails("blkring copy source small --length 1", "locked");
    shell.fails("blkring bench small --rw write --force", "locked");
    assert_same(&shell.get("small"), &before);
    shell.ok("blkring copy source small --force --length 1");
}

#[test]
fn a_failed_copy_leaves_no_file() {
    let shell = Shell::new();
    shell.put("source", &random_bytes(1, MIB));
    shell.put("empty", b"");
    shell.fails("blkring copy missing new", "missing: No such file");
    shell.fails("blkring copy source new --offset 2M", "beyond the end");
    shell.fails("blkring copy source new?dirct=on", "\"direct\"");
    shell.fails("blkring copy source empty?dirct=on", "\"direct\"");
    shell.fails("blkring copy source nowhere/new", "No such file");
    shell.fails("blkring copy source nowhere/", "No such file");
    shell.fails("blkring copy source ndb://localhost", "\"nbd\"");
    shell.fails("blkring copy source .", "directory");
    shell.fails("blkring copy source -", "blkring read");
    shell.fails("blkring copy - new", "blkring write");
    // This copy is far too long to finish, and is killed part of the way through.
    shell.run("timeout -s KILL 0.3 blkring copy null:?size=1T new");
    assert_eq!(shell.names(), ["empty", "source"]);
    assert_eq!(shell.get("empty"), b"");
}

#[test]
fn a_zoned_destination_accepts_only_data_within_its_zone_capacities() {
    let shell = Shell::new();
    let zoned = "'mem:?size=4M&zone-size=1M&zone-capacity=768k&max-open=1&max-active=1'";
    shell.sparse("fits", 3 * MIB + 5, &[(0, 768 << 10), (MIB + 9, 9), (3 * MIB, 5)]);
    shell.ok(&format!("blkring copy fits {zoned}"));
    shell.sparse("spills", 3 * MIB, &[(2 * MIB - 1, 1)]);
    shell.fails(&format!("blkring copy spills {zoned}"), "beyond a zone's capacity");
    shell.ok(&format!("blkring copy {zoned} {zoned}; blkring copy {zoned} blank"));
    assert_eq!((shell.get("blank").len(), shell.allocated("blank")), (4 * MIB, 0));
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn data_is_bounced_between_devices_in_different_memory_domains() {
    let shell = Shell::new();
    let mut source = random_bytes(1, 2 * MIB);
    source.chunks_mut(20_000).step_by(3).for_each(|chunk| chunk.fill(0));
    shell.put("source", &source);
    let [a, b] =
        ["", "logical-block-size=4096"].map(|options| Daemon::with_image(2 << 20, options));
    shell.ok(&format!("blkring copy source '{}'", a.uri("")));
    shell.ok(&format!("blkring copy source '{}'", b.uri("")));
    shell.ok(&format!("blkring copy '{}' '{}' --offset 100", a.uri(""), b.uri("")));
    let expected = [&source[100..], &source[2 * MIB - 100..]].concat();
    assert_same(&std::fs::read(b.image()).unwrap(), &expected);
}

#[test]
#[ignore = "needs qemu-img; run tests/run"]
fn an_image_that_is_not_raw_gets_a_warning() {
    let shell = Shell::new();
    let flat = "vmdk -o subformat=monolithicFlat";
    for format in ["qcow2", "qcow", "qed", "vmdk", flat, "vhdx", "vpc", "vdi"] {
        shell.ok(&format!("rm -f new; qemu-img create -q -f {format} image 1M"));
        let remedy = format!("qemu-img convert -f {} -O raw", format.split(' ').next().unwrap());
        for line in ["blkring copy image new", "cat image | blkring write new --offset 0"] {
            let warning = shell.warning(line);
            assert!(warning.contains(&remedy), "{warning}");
        }
        assert_same(&shell.get("new"), &shell.get("image"));
        shell.ok("blkring copy image new --offset 1");
    }
}

#[test]
#[ignore = "needs nbdkit and qemu-nbd; run tests/run"]
fn holes_take_no_space_on_a_server_that_allocates_zeros() {
    let shell = Shell::new();
    let image = shell.path("image").display().to_string();
    let starts: [&dyn Fn() -> Server; 4] = [
        &|| Server::nbdkit(&["--filter=nozero", "file", &image]),
        &|| Server::nbdkit(&["--filter=nozero", "--filter=noextents", "file", &image]),
        &|| Server::nbdkit(&["--filter=nozero", "file", &image, "zeromode=emulate"]),
        &|| Server::qemu_nbd(image.as_ref(), &["--discard=ignore"]),
    ];
    shell.sparse("sparse", 16 * MIB + 5, &[(1, 9), (7 * MIB + 1, 300_000)]);
    let source = shell.get("sparse");
    shell.put("dense", &source);
    for start in starts {
        for name in ["sparse", "dense"] {
            let old = [(MIB - 1, 2), (7 * MIB - 5000, 20_000), (16 * MIB - 9, 100)];
            shell.sparse("image", 17 * MIB, &old);
            let expected = [&source, &shell.get("image")[source.len()..]].concat();
            let server = start();
            shell.ok(&format!("blkring copy {name} '{}'", server.uri()));
            assert_same(&shell.get("image"), &expected);
            assert!(shell.allocated("image") < MIB, "{name}: {}", shell.allocated("image"));
        }
    }
}
