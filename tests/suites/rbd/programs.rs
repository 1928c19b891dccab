//! The command line, the server and the C libraries, on a cluster.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use blkring_tests::c_library::{Prefix, converse};

use crate::*;

/// Runs `blkring`, with arguments that have no spaces.
#[track_caller]
fn run(arguments: &str) -> String {
    output_of(blkring().args(arguments.split(' ')))
}

/// Like [`run`], for a command that must fail. Returns its message.
#[track_caller]
fn failure_of(arguments: &str) -> String {
    let output = blkring().args(arguments.split(' ')).output().unwrap();
    assert!(!output.status.success(), "blkring {arguments} succeeded");
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
fn json(arguments: &str) -> Value {
    serde_json::from_str(&run(&format!("{arguments} --json"))).unwrap()
}

#[test]
#[ignore = "needs Ceph"]
fn the_commands_cover_a_volumes_life_cycle() {
    let pool = private_pool("commands");
    run(&format!("volume create {pool} db 1G"));
    let device = blkring::open(format!("volume:db?pool={pool}")).unwrap();
    device.write_at(0, b"old").unwrap();
    run(&format!("snapshot create {pool} db monday"));
    device.write_at(0, b"new").unwrap();
    run(&format!("snapshot create {pool} db tuesday"));
    run(&format!("volume clone {pool} db@tuesday fork"));
    run(&format!("volume resize {pool} fork 2G"));
    run(&format!("snapshot rollback {pool} db monday"));
    let read = |name| run(&format!("read volume:{name}?pool={pool} --offset 0 --length 3"));
    assert_eq!(["db", "db@tuesday", "fork"].map(read), ["old", "new", "new"]);

    let fork = &json(&format!("volume list {pool}"))[1];
    assert_eq!((&fork["size"], &fork["origin"]), (&(2u64 << 30).into(), &"db@tuesday".into()));
    assert_eq!(json(&format!("snapshot list {pool} db"))[1]["name"], "tuesday");
    run(&format!("snapshot remove {pool} db monday"));
    let info = json(&format!("pool info {pool}"));
    assert_eq!([&info["volumes"], &info["snapshots"]], [2, 1]);

    assert!(failure_of(&format!("volume remove {pool} db")).contains("is open"));
    drop(device);
    run(&format!("volume remove {pool} db"));
    assert_eq!(rbd("ls commands"), "fork\n");
}

#[test]
#[ignore = "needs Ceph"]
fn a_copy_to_ceph_and_back_keeps_holes() {
    let directory = tempfile::tempdir().unwrap();
    let (local, size_bytes) = (directory.path().join("pool").display().to_string(), 1 << 30);
    let pieces =
        [(64 << 10, 128 << 10), (OBJECT_BYTES * 100 - MIB, 2 * MIB), (size_bytes - MIB, MIB)];
    run(&format!("pool format {local} --size 64M"));
    let device = new_volume(&*volume::open(&local).unwrap(), "there", size_bytes);
    pieces.iter().for_each(|&(at, len)| device.write_at(at, &pattern(at, len as usize)).unwrap());
    drop(device);
    run(&format!("volume create {local} back 1G"));
    let image = new_volume(&*common_pool(), "copied", size_bytes);
    put(&image, 50 * OBJECT_BYTES, 512, 1);

    let [as_volume, as_image] = [
        format!("volume:copied?pool={}", uri(Ceph::shared(), "test")),
        uri(Ceph::shared(), "test/copied"),
    ];
    // The image is open in this process, which the command sees as another client of the cluster.
    for command in [
        format!("copy volume:there?pool={local} {as_volume}"),
        format!("zero {as_image} --offset 0 --length 1G"),
        format!("pool format {as_image} --force"),
    ] {
        let message = failure_of(&command);
        assert!(message.contains("in use: client.") && message.contains("image open"), "{message}");
    }
    assert_holds(&image, 50 * OBJECT_BYTES, 512, 1);
    run(&format!("copy volume:there?pool={local} {as_volume} --force"));
    assert_eq!(
        allocated_extents(&image),
        [
            (0, OBJECT_BYTES),
            (99 * OBJECT_BYTES, 2 * OBJECT_BYTES),
            (255 * OBJECT_BYTES, OBJECT_BYTES)
        ]
    );
    run(&format!("copy {as_image} volume:back?pool={local}"));
    let back = open(&*volume::open(&local).unwrap(), "back");
    assert_eq!(allocated_extents(&back), pieces);
    for (offset, len) in pieces {
        conformance::assert_holds(&back, offset, &pattern(offset, len as usize));
    }

    assert!(failure_of(&format!("copy {as_image} {as_volume}")).contains("is the same device"));
}

#[test]
#[ignore = "needs Ceph"]
fn copy_tells_namespaces_apart() {
    for namespace in ["from", "to"] {
        rbd(&format!("namespace create test/{namespace}"));
        rbd(&format!("create test/{namespace}/twin --size=1M"));
    }
    let [from, to] = ["from", "to"]
        .map(|namespace| format!("{}&namespace={namespace}", uri(Ceph::shared(), "test/twin")));
    put(&blkring::open(&from).unwrap(), 0, MIB, 7);
    run(&format!("copy {from} {to}"));
    assert_holds(&blkring::open(&to).unwrap(), 0, MIB, 7);
    let same = uri(Ceph::shared(), "test/from/twin");
    assert!(failure_of(&format!("copy {from} {same}")).contains("is the same device"));
}

/// Starts `blkring serve` in `directory`, and returns its URI as a pool.
fn serve(pool: &str, directory: &Path) -> (Process, String) {
    let mut command = blkring();
    command.args(["serve", "--pool", pool, "--vhost-user"]).arg(directory);
    command.arg("--socket").arg(directory.join("s")).stdout(Stdio::piped());
    let mut server = Process(command.spawn().unwrap());
    let uri = BufReader::new(server.0.stdout.take().unwrap()).lines().next();
    (server, uri.expect("the server did not start").unwrap())
}

#[test]
#[ignore = "needs Ceph"]
fn a_server_manages_the_pool_and_exports_it_over_nbd_and_vhost_user() {
    let directory = tempfile::tempdir().unwrap();
    let (_server, served) = serve(&private_pool("served"), directory.path());
    let pool = volume::open(&served).unwrap();
    management::run(&*pool);

    pool.create("v", 8 * MIB).unwrap();
    // The server's tests check that it uses bounce buffers for a device that reports this.
    let image = blkring::open(uri(Ceph::shared(), "served/v")).unwrap();
    assert!(image.backend().needs_private_memory());
    let directory = directory.path().display();
    let uris =
        [format!("nbd+unix:///v?socket={directory}/s"), format!("vhost-user:{directory}/v.sock")];
    for (uri, byte) in uris.iter().zip(1..) {
        let device = blkring::open(uri).unwrap();
        conformance::random_comparison(&device, byte.into(), 200);
        put(&device, 0, 8 * MIB, byte);
        assert_holds(
            &blkring::open(crate::uri(Ceph::shared(), "served/v")).unwrap(),
            0,
            8 * MIB,
            byte,
        );
    }
}

#[test]
#[ignore = "needs Ceph and a C compiler"]
fn the_libblkio_c_tests_pass_with_the_uri_driver() {
    let (prefix, image) = (Prefix::install("blkio"), uri(Ceph::shared(), "test/blkio"));
    common_pool().create("blkio", 8 * MIB).unwrap();
    for name in ["properties", "regions", "requests", "queues"] {
        let program = prefix.compile(&format!("suites/libblkio/{name}.c"), "blkio");
        output_of(Command::new(program).args(["uri", &image]));
    }
}

#[test]
#[ignore = "needs Ceph and a C compiler"]
fn the_libovsvolumedriver_c_tests_pass_with_the_pool_transport() {
    let (prefix, uri) = (Prefix::install("ovs"), private_pool("ovs"));
    let pool = volume::open(&uri).unwrap();
    for name in ["snapshots", "aio"] {
        let program = prefix.compile(&format!("suites/ovs/{name}.c"), "ovsvolumedriver");
        converse(Command::new(program).args(["pool", &uri, "0"]), |request| {
            match request.split(' ').collect::<Vec<_>>()[..] {
                ["clone", name, snapshot, new] => pool.create_clone(name, snapshot, new).unwrap(),
                _ => panic!("the program asks for {request:?}"),
            }
        });
        pool.volumes().unwrap().iter().for_each(|volume| pool.remove(&volume.name).unwrap());
    }
}

#[test]
#[ignore = "needs Ceph"]
fn an_image_of_odd_size_keeps_every_byte() {
    let (pool, directory) = (private_pool("odd"), tempfile::tempdir().unwrap());
    let [original, copy] = ["in", "out"].map(|it| directory.path().join(it).display().to_string());
    let bytes = pattern(1, MIB as usize + 77);
    std::fs::write(&original, &bytes).unwrap();
    rbd(&format!("create odd/v --size={}B", bytes.len()));
    run(&format!("copy {original} volume:v?pool={pool}"));
    run(&format!("snapshot create {pool} v s"));
    run(&format!("volume clone {pool} v@s clone"));
    run(&format!("volume resize {pool} v 2M"));
    run(&format!("snapshot rollback {pool} v s"));
    assert_eq!(json(&format!("volume list {pool}"))[1]["size"], bytes.len());
    for name in ["v", "v@s", "clone"] {
        run(&format!("copy volume:{name}?pool={pool} {copy}"));
        conformance::assert_same(&std::fs::read(&copy).unwrap(), &bytes, name);
        std::fs::remove_file(&copy).unwrap();
    }
    // virtio counts in sectors, so the server pads the last one.
    let (_server, _) = serve(&pool, directory.path());
    let served = blkring::open(format!("vhost-user:{}/v.sock", directory.path().display()));
    conformance::assert_holds(&served.unwrap(), 0, &[&bytes[..], &[0; 512 - 77]].concat());
    let refusal = volume::open(&pool).unwrap().create("new", MIB + 77);
    assert_refused(refusal, ErrorKind::InvalidInput, "multiple of 512");
}
