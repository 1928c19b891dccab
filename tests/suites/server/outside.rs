//! Clients written elsewhere.

use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::process::Command;

use blkio::{Blkio, Blkioq, ReqFlags};
use blkring_tests::programs::output_of;
use serde_json::{Value, json};

use crate::*;

fn run(rig: &Rig, line: &str) -> String {
    let mut shell = Command::new("sh");
    shell.env("UNIX", rig.nbd("v")).env("TCP", format!("nbd://{}", rig.server.address().unwrap()));
    output_of(shell.args(["-ec", line]).current_dir(rig.directory.path()))
}

fn json_of(rig: &Rig, line: &str) -> Value {
    serde_json::from_str(&run(rig, line)).unwrap()
}

#[test]
#[ignore = "needs qemu-img, nbdcopy and nbdinfo; run tests/run"]
fn images_keep_their_data_and_holes() {
    let rig = Rig::new();
    let image = std::fs::File::create(rig.path("image")).unwrap();
    image.set_len(64 * MIB).unwrap();
    image.write_all_at(&pattern(1, 3 << 20), 8 * MIB).unwrap();
    let pool = &rig.pools()[0];
    for copy in [
        "qemu-img convert -n -f raw -O raw image \"$UNIX\"",
        "nbdcopy --connections=4 --threads=4 --flush image $TCP/v",
    ] {
        round_trip(&open(&**pool, "v"), 1);
        run(&rig, &format!("{copy}; qemu-img compare -f raw -F raw image $TCP/v"));
        let map = json_of(&rig, "nbdinfo --map --json \"$UNIX\"");
        let map: Vec<_> =
            map.as_array().unwrap().iter().map(|it| json!([it["length"], it["type"]])).collect();
        assert_eq!(map, [json!([8 * MIB, 3]), json!([3 * MIB, 0]), json!([53 * MIB, 3])]);
    }
    pool.create_snapshot("v", "s").unwrap();
    run(&rig, "nbdcopy $TCP/v@s copy; cmp image copy");

    let listing = json_of(&rig, "nbdinfo --list --json $TCP");
    let [volume, snapshot] = &listing["exports"].as_array().unwrap()[..] else {
        panic!("{listing}")
    };
    assert_eq!(
        (&listing["structured"], &volume["contexts"]),
        (&json!(true), &json!(["base:allocation"]))
    );
    for ability in ["can_fast_zero", "can_multi_conn", "can_trim", "can_fua", "can_flush", "can_df"]
    {
        assert_eq!(volume[ability], true, "{ability}");
    }
    assert_eq!(
        (&snapshot["export-name"], &snapshot["is_read_only"]),
        (&json!("v@s"), &json!(true))
    );
}

#[test]
#[ignore = "needs fio; run tests/run"]
fn fio_verifies_what_it_wrote() {
    let rig = Rig::new();
    let line = "fio --name=v --thread --ioengine=nbd --uri=\"$UNIX\" --rw=randwrite --bsrange=4k-512k \
        --size=32M --iodepth=32 --verify=crc32c --output-format=json --output=report >&2; cat report";
    let report = run(&rig, line);
    let report: Value = serde_json::from_str(&report[report.find('{').unwrap()..]).unwrap();
    assert_eq!(report["jobs"][0]["error"], 0);
    assert!(report["jobs"][0]["read"]["io_bytes"].as_u64().unwrap() > 16 * MIB);
}

fn finish(queue: &mut Blkioq) -> i32 {
    let (mut completions, mut patience) = ([MaybeUninit::uninit()], PATIENCE);
    assert_eq!(queue.do_io(&mut completions, 1, Some(&mut patience), None).unwrap(), 1);
    // SAFETY: `do_io` has written it.
    unsafe { completions[0].assume_init_ref() }.ret
}

#[test]
fn the_blkio_crate_works_over_vhost_user() {
    let rig = Rig::new();
    let witness = open(&*rig.pools()[1], "v");
    witness.write_at(0, &pattern(1, 1 << 20)).unwrap();
    let mut client = Blkio::new("virtio-blk-vhost-user").unwrap();
    client.set_str("path", rig.path("v.sock").to_str().unwrap()).unwrap();
    client.connect().unwrap();
    client.set_i32("num-queues", 2).unwrap();
    assert_eq!(client.get_u64("capacity").unwrap(), 64 * MIB);
    let mut queues = client.start().unwrap().queues;
    let region = client.alloc_mem_region(1 << 20).unwrap();
    client.map_mem_region(&region).unwrap();

    let (buffer, none) = (region.addr as *mut u8, ReqFlags::empty());
    queues[0].read(0, buffer, 1 << 20, 0, none);
    assert_eq!(finish(&mut queues[0]), 0);
    let queue = &mut queues[1];
    queue.write(MIB, buffer, 1 << 20, 0, ReqFlags::FUA);
    assert_eq!(finish(queue), 0);
    queue.write_zeroes(0, 4096, 0, none);
    assert_eq!(finish(queue), 0);
    queue.discard(MIB / 2, MIB / 2, 0, none);
    assert_eq!(finish(queue), 0);
    client.unmap_mem_region(&region);
    queue.flush(0, none);
    assert_eq!(finish(queue), 0);
    assert_holds(&witness, MIB, &pattern(1, 1 << 20));
    assert_holds(&witness, 0, &[0; 4096]);
}
