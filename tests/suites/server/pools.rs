//! A served pool or device behaves as a local one does.

use blkring::Request;
use blkring_tests::conformance::{self, outcome};
use rustix::process::Signal;

use crate::bad_nbd::{RawClient, WRITE};
use crate::daemon::{Daemon, create_pool};
use crate::*;

#[test]
fn volumes_conform_on_every_transport() {
    let fixture = TestServer::new();
    for (pool, driver) in fixture.pools().iter().zip(["virtio-blk-vhost-user", "nbd", "nbd"]) {
        let device = open(&**pool, "v");
        assert_eq!(device.driver(), driver);
        conformance::run(&device);
    }
}

#[test]
fn a_direct_file_takes_any_buffer() {
    let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    file.as_file().set_len(64 * MIB).unwrap();
    let fixture = TestServer::device(
        blkring::open(format!("file:{}?direct=on", file.path().display())).unwrap(),
    );
    conformance::run(&blkring::open(fixture.nbd_uri("")).unwrap());

    let device =
        blkring::open(fixture.vhost_user_uri("disk") + "?event-idx=off&indirect=off&mem-slots=off")
            .unwrap();
    let mut misaligned = device.buffer(4099).unwrap().split_off(3);
    misaligned.copy_from_slice(&pattern(1, 4096));
    let written = device.execute(Request::write(0, misaligned)).unwrap();
    written.result.unwrap();
    let mut misaligned = written.into_buffer().unwrap();
    misaligned.fill(0);
    assert_eq!(
        device.execute(Request::read(0, misaligned)).unwrap().bytes().unwrap(),
        pattern(1, 4096)
    );
    assert_refused(volume::open(fixture.unix_uri()), ErrorKind::Unsupported, "not a pool");
}

#[test]
fn connections_share_a_device_with_a_single_queue() {
    let inner = TestServer::new();
    let device = blkring::open(inner.vhost_user_uri("v") + "?queues=1").unwrap();
    let fixture = TestServer::device(device);
    let clients = [(); 3].map(|()| blkring::open(fixture.nbd_uri("")).unwrap());
    (0..6).for_each(|round| round_trip(&clients[round % 3], round as u64));
}

#[test]
fn a_write_that_waits_for_a_queue_outlives_its_connection() {
    const DISCONNECT: u16 = 2;
    let inner = TestServer::new();
    let device = blkring::open(inner.vhost_user_uri("v") + "?queues=1").unwrap();
    let only_queue = device.queue(1).unwrap();
    let fixture = TestServer::device(device);
    let mut client = RawClient::in_transmission(&fixture.path("s"));
    client.request(WRITE, 0, 0, 512);
    client.send(&[7; 512]);
    client.request(DISCONNECT, 0, 0, 0);
    drop(client);
    // Gives the server time to see the hang-up while it still has no queue.
    std::thread::sleep(Duration::from_millis(200));
    drop(only_queue);
    let (reader, mut data) =
        (inner.pools()[0].open("v", None, Access::ReadOnly).unwrap(), [0; 512]);
    eventually(|| reader.read_at(0, &mut data).is_ok() && data == [7; 512]);
}

#[test]
fn management_works_on_every_transport() {
    let fixture = TestServer::new();
    fixture.pools()[0].remove("v").unwrap();
    fixture.pools().iter().for_each(|pool| blkring_tests::management::run(&**pool));
}

#[test]
fn a_socket_is_created_and_removed_with_its_volume() {
    let fixture = TestServer::new();
    for pool in fixture.pools() {
        pool.create("a b&%", MIB).unwrap();
        assert!(fixture.path("a b&%.sock").exists());
        pool.remove("a b&%").unwrap();
        assert!(!fixture.path("a b&%.sock").exists());
    }
}

#[test]
fn growth_reaches_open_clients() {
    let fixture = TestServer::new();
    let pools = fixture.pools();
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
fn a_full_pool_gives_enospc_where_the_protocol_has_it() {
    let fixture = TestServer::new();
    let pools = fixture.pools();
    pools[0].resize("v", 1024 * MIB).unwrap();
    let (filler, data) = (open(&*pools[0], "v"), pattern(1, MIB as usize));
    assert!((0..256).any(|index| filler.write_at(index * MIB, &data).is_err()));
    let write_error = |device: Device| device.write_at(512 * MIB, &data).unwrap_err().kind();
    assert_eq!(pools.map(|pool| write_error(open(&*pool, "v"))), [ErrorKind::NoSpace; 3]);
    assert_eq!(write_error(blkring::open(fixture.vhost_user_uri("v")).unwrap()), ErrorKind::Io);
}

#[test]
fn a_volume_whose_name_is_too_long_for_a_socket_is_still_served() {
    let (fixture, name) = (TestServer::new(), "n".repeat(255));
    fixture.pools()[0].create(&name, MIB).unwrap();
    round_trip(&blkring::open(format!("volume:{name}?pool={}", fixture.unix_uri())).unwrap(), 1);
}

#[test]
fn no_volume_keeps_the_server_from_starting() {
    let disk = blkring::open("mem:?size=64M").unwrap();
    volume::format_device(&disk, FormatOptions::default()).unwrap();
    let (pool, directory) = (volume::open_device(disk).unwrap(), tempfile::tempdir().unwrap());
    let path = |name: &str| directory.path().join(name);
    std::fs::write(path("file.sock"), "precious").unwrap();
    std::fs::create_dir(path("folder.sock")).unwrap();
    let names = ["server", "file", "folder", &"n".repeat(120), &"n".repeat(255), "v"];
    names.iter().for_each(|name| pool.create(name, MIB).unwrap());
    let mut config = Config::default();
    (config.socket, config.vhost_user) = (Some(path("server.sock")), Some(path("")));
    let _server = Server::pool(pool, &config).unwrap();

    round_trip(&blkring::open(format!("vhost-user:{}", path("v.sock").display())).unwrap(), 1);
    let remote = volume::open(format!("server:{}", path("server.sock").display())).unwrap();
    for name in names {
        round_trip(&open(&*remote, name), 2);
        eventually(|| remote.remove(name).is_ok());
    }
    assert_eq!(std::fs::read(path("file.sock")).unwrap(), b"precious");
}

#[test]
fn submit_does_not_wait_for_the_server_to_report_a_size() {
    let directory = create_pool();
    let daemon = Daemon::start(directory.path());
    let device = open(&*daemon.pool("transport=nbd"), "v");
    let mut queue = device.queue(4).unwrap();
    let requests = [(0, 127 * MIB), (1, 128 * MIB), (2, 0)]
        .map(|(id, offset)| Request::write(offset, device.buffer(4096).unwrap()).user_data(id));
    daemon.pool("").resize("v", 128 * MIB).unwrap();

    // A `submit` that waited for the frozen server would time out, and refuse the first write.
    daemon.freeze();
    requests.into_iter().for_each(|request| queue.submit(request).unwrap());
    assert!(!queue.poll());
    daemon.signal(Signal::CONT);
    let mut results = [None; 3];
    while let Some(completion) = queue.next_completion(TIMEOUT).unwrap() {
        results[completion.user_data as usize] = Some(completion.result.map_err(|it| it.kind()));
    }
    assert_eq!(results, [Ok(0), Err(ErrorKind::OutOfRange), Ok(0)].map(Some));

    daemon.freeze();
    queue.submit(Request::write_zeroes(128 * MIB, 4096)).unwrap();
    let mut left = queue.shutdown(Duration::ZERO).completions;
    assert_eq!(left.pop().unwrap().result.unwrap_err().kind(), ErrorKind::Aborted);
}
