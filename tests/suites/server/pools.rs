//! A served pool or device behaves as a local one does.

use blkring::Request;
use blkring_tests::conformance::{self, outcome};

use crate::*;

#[test]
fn volumes_conform_on_every_transport() {
    let rig = Rig::new();
    for (pool, driver) in rig.pools().iter().zip(["virtio-blk-vhost-user", "nbd", "nbd"]) {
        let device = open(&**pool, "v");
        assert_eq!(device.driver(), driver);
        conformance::run(&device);
    }
}

#[test]
fn a_direct_file_takes_any_buffer() {
    let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    file.as_file().set_len(64 * MIB).unwrap();
    let rig =
        Rig::device(blkring::open(format!("file:{}?direct=on", file.path().display())).unwrap());
    conformance::run(&blkring::open(rig.nbd("")).unwrap());

    let device =
        blkring::open(rig.vhost_user("disk") + "?event-idx=off&indirect=off&mem-slots=off")
            .unwrap();
    let mut odd = device.buffer(4099).unwrap().split_off(3);
    odd.copy_from_slice(&pattern(1, 4096));
    let written = device.execute(Request::write(0, odd)).unwrap();
    written.result.unwrap();
    let mut odd = written.into_buffer().unwrap();
    odd.fill(0);
    assert_eq!(device.execute(Request::read(0, odd)).unwrap().bytes().unwrap(), pattern(1, 4096));
    assert_refused(volume::open(rig.local()), ErrorKind::Unsupported, "not a pool");
}

#[test]
fn connections_take_turns_with_a_single_queue() {
    let inner = Rig::new();
    let device = blkring::open(inner.vhost_user("v") + "?queues=1").unwrap();
    let rig = Rig::device(device);
    let clients = [(); 3].map(|()| blkring::open(rig.nbd("")).unwrap());
    (0..6).for_each(|turn| round_trip(&clients[turn % 3], turn as u64));
}

#[test]
fn management_works_on_every_transport() {
    let rig = Rig::new();
    rig.pools()[0].remove("v").unwrap();
    rig.pools().iter().for_each(|pool| blkring_tests::management::run(&**pool));
}

#[test]
fn a_socket_comes_and_goes_with_its_volume() {
    let rig = Rig::new();
    for pool in rig.pools() {
        pool.create("a b&%", MIB).unwrap();
        assert!(rig.path("a b&%.sock").exists());
        pool.remove("a b&%").unwrap();
        assert!(!rig.path("a b&%.sock").exists());
    }
}

#[test]
fn growth_reaches_open_clients() {
    let rig = Rig::new();
    let pools = rig.pools();
    let devices = pools.each_ref().map(|pool| open(&**pool, "v"));
    let mut queues = devices.each_ref().map(|device| device.queue(1).unwrap());
    pools[0].resize("v", 128 * MIB).unwrap();
    for (device, queue) in devices.iter().zip(&mut queues) {
        let mut write =
            |offset| outcome(queue, Request::write(offset, device.buffer(4096).unwrap()));
        write(128 * MIB - 4096).unwrap();
        assert_eq!(write(128 * MIB).unwrap_err().kind(), ErrorKind::OutOfRange);
        assert_eq!(device.capacity(), 128 * MIB);
    }
}

#[test]
fn a_full_pool_says_so_to_every_client_that_can_understand() {
    let rig = Rig::new();
    let pools = rig.pools();
    pools[0].resize("v", 1024 * MIB).unwrap();
    let (filler, data) = (open(&*pools[0], "v"), pattern(1, MIB as usize));
    assert!((0..256).any(|index| filler.write_at(index * MIB, &data).is_err()));
    let refusal = |device: Device| device.write_at(512 * MIB, &data).unwrap_err().kind();
    assert_eq!(pools.map(|pool| refusal(open(&*pool, "v"))), [ErrorKind::NoSpace; 3]);
    assert_eq!(refusal(blkring::open(rig.vhost_user("v")).unwrap()), ErrorKind::Io);
}

#[test]
fn a_name_too_long_for_a_socket_is_served_otherwise() {
    let (rig, name) = (Rig::new(), "n".repeat(255));
    rig.pools()[0].create(&name, MIB).unwrap();
    round_trip(&blkring::open(format!("volume:{name}?pool={}", rig.local())).unwrap(), 1);
}
