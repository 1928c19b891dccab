//! Interoperability with third-party clients: qemu-img, libnbd's tools, fio and the blkio crate.

#![allow(unsafe_code, reason = "the blkio crate returns completions in `MaybeUninit`")]

use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::process::Command;

use blkio::{Blkio, Blkioq, ReqFlags};
use blkring_tests::programs::output_of;
use serde_json::{Value, json};

use crate::*;

/// Runs a shell command in the server's directory. `$UNIX` is the URI of `v` on the Unix socket,
/// and `$TCP` is the server's TCP URI without an export name.
fn run_shell(fixture: &TestServer, line: &str) -> String {
    let mut shell = Command::new("sh");
    shell
        .env("UNIX", fixture.nbd_uri("v"))
        .env("TCP", format!("nbd://{}", fixture.server.address().unwrap()));
    output_of(shell.args(["-ec", line]).current_dir(fixture.directory.path()))
}

fn json_of(fixture: &TestServer, line: &str) -> Value {
    serde_json::from_str(&run_shell(fixture, line)).unwrap()
}

#[test]
#[ignore = "needs qemu-img, nbdcopy and nbdinfo; run tests/run"]
fn images_keep_their_data_and_holes() {
    let fixture = TestServer::new();
    let image = std::fs::File::create(fixture.path("image")).unwrap();
    image.set_len(64 * MIB).unwrap();
    image.write_all_at(&pattern(1, 3 << 20), 8 * MIB).unwrap();
    let pool = &fixture.pools()[0];
    for copy in [
        "qemu-img convert -n -f raw -O raw image \"$UNIX\"",
        "nbdcopy --connections=4 --threads=4 --flush image $TCP/v",
    ] {
        round_trip(&open(&**pool, "v"), 1);
        run_shell(&fixture, &format!("{copy}; qemu-img compare -f raw -F raw image $TCP/v"));
        let map = json_of(&fixture, "nbdinfo --map --json \"$UNIX\"");
        let map: Vec<_> =
            map.as_array().unwrap().iter().map(|it| json!([it["length"], it["type"]])).collect();
        assert_eq!(map, [json!([8 * MIB, 3]), json!([3 * MIB, 0]), json!([53 * MIB, 3])]);
    }
    pool.create_snapshot("v", "s").unwrap();
    run_shell(&fixture, "nbdcopy $TCP/v@s copy; cmp image copy");

    let listing = json_of(&fixture, "nbdinfo --list --json $TCP");
    let [volume, snapshot] = &listing["exports"].as_array().unwrap()[..] else {
        panic!("{listing}")
    };
    assert_eq!(
        (&listing["structured"], &volume["contexts"]),
        (&json!(true), &json!(["base:allocation"]))
    );
    for capability in
        ["can_fast_zero", "can_multi_conn", "can_trim", "can_fua", "can_flush", "can_df"]
    {
        assert_eq!(volume[capability], true, "{capability}");
    }
    assert_eq!(
        (&snapshot["export-name"], &snapshot["is_read_only"]),
        (&json!("v@s"), &json!(true))
    );
}

#[test]
#[ignore = "needs fio; run tests/run"]
fn fio_verifies_what_it_wrote() {
    let fixture = TestServer::new();
    let line = "fio --name=v --thread --ioengine=nbd --uri=\"$UNIX\" --rw=randwrite --bsrange=4k-512k \
        --size=32M --iodepth=32 --verify=crc32c --output-format=json --output=report >&2; cat report";
    let report = run_shell(&fixture, line);
    let report: Value = serde_json::from_str(&report[report.find('{').unwrap()..]).unwrap();
    assert_eq!(report["jobs"][0]["error"], 0);
    assert!(report["jobs"][0]["read"]["io_bytes"].as_u64().unwrap() > 16 * MIB);
}

fn wait_for_result(queue: &mut Blkioq) -> i32 {
    let (mut completions, mut timeout) = ([MaybeUninit::uninit()], TIMEOUT);
    assert_eq!(queue.do_io(&mut completions, 1, Some(&mut timeout), None).unwrap(), 1);
    // SAFETY: `do_io` returned 1, so it has initialised the first completion.
    unsafe { completions[0].assume_init_ref() }.ret
}

#[test]
fn the_blkio_crate_works_over_vhost_user() {
    let fixture = TestServer::new();
    let nbd_client = open(&*fixture.pools()[1], "v");
    nbd_client.write_at(0, &pattern(1, 1 << 20)).unwrap();
    let mut client = Blkio::new("virtio-blk-vhost-user").unwrap();
    client.set_str("path", fixture.path("v.sock").to_str().unwrap()).unwrap();
    client.connect().unwrap();
    client.set_i32("num-queues", 2).unwrap();
    assert_eq!(client.get_u64("capacity").unwrap(), 64 * MIB);
    let mut queues = client.start().unwrap().queues;
    let region = client.alloc_mem_region(1 << 20).unwrap();
    client.map_mem_region(&region).unwrap();

    let (buffer, none) = (region.addr as *mut u8, ReqFlags::empty());
    queues[0].read(0, buffer, 1 << 20, 0, none);
    assert_eq!(wait_for_result(&mut queues[0]), 0);
    let queue = &mut queues[1];
    queue.write(MIB, buffer, 1 << 20, 0, ReqFlags::FUA);
    assert_eq!(wait_for_result(queue), 0);
    queue.write_zeroes(0, 4096, 0, none);
    assert_eq!(wait_for_result(queue), 0);
    queue.discard(MIB / 2, MIB / 2, 0, none);
    assert_eq!(wait_for_result(queue), 0);
    client.unmap_mem_region(&region);
    queue.flush(0, none);
    assert_eq!(wait_for_result(queue), 0);
    assert_holds(&nbd_client, MIB, &pattern(1, 1 << 20));
    assert_holds(&nbd_client, 0, &[0; 4096]);
}
