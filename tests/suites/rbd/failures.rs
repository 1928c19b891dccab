//! OSD failures, and clients that are frozen or blocklisted.

use std::io::Write;
use std::process::Stdio;

use blkring_tests::ceph::Daemons;
use blkring_tests::conformance::{buffer_with, complete, next_completion};
use blkring_tests::programs::freeze;
use rustix::process::{Pid, Signal, kill_process};

use crate::*;

#[test]
#[ignore = "needs Ceph"]
fn killing_one_of_three_osds_loses_no_write() {
    const LEN: usize = 16 << 10;
    const WRITES: u64 = 1024;
    // Consecutive writes go to different objects, so that every OSD is the primary for some of the
    // writes in flight.
    let offset = |number: u64| number % 64 * OBJECT_BYTES + number / 64 * LEN as u64;
    let mut ceph = Ceph::start(Daemons { osds: 3, ..Daemons::default() });
    let pool = volume::open(uri(&ceph, "test") + "&timeout=120").unwrap();
    eventually(|| tool(&ceph, "ceph osd stat").contains("3 up"));
    let device = new_volume(&*pool, "v", 64 * OBJECT_BYTES);
    let mut queue = device.queue(32).unwrap();
    for number in 0..WRITES {
        if queue.outstanding() == queue.depth() {
            assert_eq!(next_completion(&mut queue).result, Ok(0));
        }
        let data = buffer_with(&device, &pattern(number, LEN));
        queue.submit(Request::write(offset(number), data)).unwrap();
        if number == WRITES / 2 {
            queue.poll();
            ceph.kill_osd(1);
        }
    }
    (0..queue.outstanding()).for_each(|_| assert_eq!(next_completion(&mut queue).result, Ok(0)));
    assert!(tool(&ceph, "ceph osd stat").contains("2 up"));

    let reader = blkring::open(uri(&ceph, "test/v")).unwrap();
    for number in 0..WRITES {
        conformance::assert_holds(&reader, offset(number), &pattern(number, LEN));
    }
}

#[test]
#[ignore = "needs Ceph"]
fn without_osds_everything_times_out() {
    let mut ceph = Ceph::start(Daemons::default());
    let pool = volume::open(uri(&ceph, "test") + "&timeout=2").unwrap();
    // On a busy machine, even a healthy OSD may take longer than the 2 s time-out, so retry.
    let mut device = None;
    eventually(|| {
        let _ = pool.create("v", MIB);
        device = pool.open("v", None, Access::ReadWrite).ok();
        device.as_ref().is_some_and(|device| device.write_at(0, &[1]).is_ok())
    });
    let device = device.unwrap();
    ceph.kill_osd(0);

    let [mut reads, mut writes, mut dropped] = [(); 3].map(|()| device.queue(1).unwrap());
    let kinds: [fn(_, _) -> _; 3] = [Request::read, Request::write, Request::read];
    for (queue, request) in [&mut reads, &mut writes, &mut dropped].into_iter().zip(kinds) {
        queue.submit(request(0, device.buffer(4096).unwrap())).unwrap();
        queue.poll();
    }
    assert!(dropped.close());
    let (read, write) = (next_completion(&mut reads), next_completion(&mut writes));
    assert_eq!(
        [read.result, write.result].map(|it| it.unwrap_err().kind()),
        [ErrorKind::TimedOut; 2]
    );
    assert!(read.into_buffer().is_some());
    assert_refused(pool.volumes(), ErrorKind::TimedOut, "cannot list");
    assert_refused(pool.open("v", None, Access::ReadWrite), ErrorKind::TimedOut, "\"v\"");
}

#[test]
#[ignore = "needs Ceph"]
fn a_request_stuck_in_librbd_loses_its_buffer_and_the_queue_recovers() {
    let (pool, image) = (common_pool(), uri(Ceph::shared(), "test/locked"));
    let reader = new_volume(&*pool, "locked", 128 * MIB);
    let mut command = blkring();
    // `reader` has the image open, so the command would otherwise refuse it.
    command.args(["write", &image, "--offset", "0", "--force"]).stdin(Stdio::piped());
    let mut owner = Process(command.spawn().unwrap());
    // `blkring write` reads this much before it writes. It then waits for more input, and keeps the
    // image's exclusive lock.
    owner.0.stdin.as_ref().unwrap().write_all(&vec![1; 64 * MIB as usize]).unwrap();
    eventually(|| management::get(&reader, 64 * MIB - 1, 1) == [1]);
    freeze(Pid::from_child(&owner.0));

    let device = blkring::open(image + "&timeout=2").unwrap();
    let write = |offset| Request::write(offset, buffer_with(&device, &[2; 512]));
    let [mut queue, mut dropped] = [(); 2].map(|()| device.queue(1).unwrap());
    dropped.submit(write(16 * MIB)).unwrap();
    dropped.poll();
    let is_quiesced = std::thread::spawn(|| dropped.close());
    for has_buffer in [false, true] {
        let completion = complete(&mut queue, write(16 * MIB));
        assert_eq!(completion.result.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(completion.into_buffer().is_some(), has_buffer);
    }
    assert!(!is_quiesced.join().unwrap());

    kill_process(Pid::from_child(&owner.0), Signal::CONT).unwrap();
    drop(owner.0.stdin.take());
    owner.0.wait().unwrap();
    eventually(|| complete(&mut queue, write(32 * MIB)).result.is_ok());
    assert_holds(&reader, 32 * MIB, 512, 2);
    drop((queue, device, reader));
    eventually(|| pool.remove("locked").is_ok());
}

/// Blocklists the connection that has `image` open, and waits until `device` has noticed.
fn blocklist(image: &str, device: &Device) {
    let status = rbd_json(&format!("status {image}"));
    let address = status["watchers"][0]["address"].as_str().unwrap();
    tool(Ceph::shared(), &format!("ceph osd blocklist add {address}"));
    eventually(|| device.read_at(0, &mut [0]).is_err());
}

#[test]
#[ignore = "needs Ceph"]
fn a_blocklisted_device_fails_and_opening_again_works() {
    let pool = volume::open(private_pool("fenced")).unwrap();
    let first = new_volume(&*pool, "first", MIB);
    put(&first, 0, 512, 1);
    pool.create("second", MIB).unwrap();
    blocklist("fenced/first", &first);
    assert_refused(first.write_at(0, &[2]), ErrorKind::Gone, "blocklisted");
    assert_refused(first.read_at(0, &mut [0]), ErrorKind::Gone, "blocklisted");

    // Reopen by URI, and then through a pool that was opened before the blocklisting.
    let second = blkring::open(uri(Ceph::shared(), "fenced/second")).unwrap();
    put(&second, 0, 512, 1);
    blocklist("fenced/second", &second);
    for name in ["first", "second"] {
        let again = open(&*pool, name);
        put(&again, 512, 512, 3);
        assert_holds(&again, 0, 512, 1);
    }
    assert_refused(second.write_at(0, &[2]), ErrorKind::Gone, "blocklisted");
}

#[test]
#[ignore = "needs Ceph"]
fn a_time_out_leaves_the_object_map_valid_and_complete() {
    let ceph = Ceph::start(Daemons::default());
    tool(&ceph, "rbd create test/v --size=16M");
    let mut device = None;
    eventually(|| {
        device = blkring::open(uri(&ceph, "test/v") + "&timeout=2").ok();
        device.as_ref().is_some_and(|device| device.write_at(0, &[1]).is_ok())
    });
    let device = device.unwrap();
    // A client holds back its operations once it has learnt of the pause.
    tool(&ceph, "ceph osd pause");
    eventually(|| device.read_at(0, &mut [0]).is_err());
    // This is the first write to its object, so it begins with an update of the object map.
    let write = || device.write_at(2 * OBJECT_BYTES, &[2; 512]);
    assert_eq!(write().unwrap_err().kind(), ErrorKind::TimedOut);
    tool(&ceph, "ceph osd unpause");
    eventually(|| write().is_ok());

    assert!(!tool(&ceph, "rbd info test/v").contains("invalid"));
    let reader = blkring::open(uri(&ceph, "test/v")).unwrap();
    assert_eq!(allocated_extents(&reader), [(0, OBJECT_BYTES), (2 * OBJECT_BYTES, OBJECT_BYTES)]);
}

#[test]
#[ignore = "needs Ceph"]
fn a_connection_outlasts_failure_detection_and_has_one_thread() {
    let (ceph, directory) = (Ceph::shared(), tempfile::tempdir().unwrap());
    let [conf, socket] = ["ceph.conf", "socket"].map(|name| directory.path().join(name));
    let common = std::fs::read_to_string(ceph.conf()).unwrap();
    let own = format!("[client.admin]\nrbd_op_threads = 4\nadmin_socket = {}\n", socket.display());
    std::fs::write(&conf, common + &own).unwrap();
    let pool = volume::open(format!("rbd:test?conf={}", conf.display())).unwrap();
    let _device = new_volume(&*pool, "threads", MIB);

    let options = tool(ceph, &format!("ceph --admin-daemon {} config show", socket.display()));
    let options: Value = serde_json::from_str(&options).unwrap();
    let number = |name: &str| options[name].as_str().unwrap().parse::<f64>().unwrap();
    let detection_seconds = number("osd_heartbeat_grace") + number("osd_heartbeat_interval");
    let outlasts_detection = number("rados_osd_op_timeout") >= 4.0 * detection_seconds;
    assert_eq!((outlasts_detection, number("librados_thread_count")), (true, 1.0));
}
