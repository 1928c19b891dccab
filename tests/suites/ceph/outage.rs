//! No call blocks indefinitely when the cluster is down.

use std::fmt::Debug;
use std::thread;
use std::time::Duration;

use blkring::ErrorKind::{Aborted, TimedOut};
use blkring::ceph::{Config, Lock, Request, Target, Update};
use blkring_tests::ceph::{Ceph, Daemons};
use blkring_tests::conformance::TEST_TIMEOUT;

use crate::assert_refused;

fn times_out(result: blkring::Result<impl Debug>) {
    assert_refused(result, TimedOut, "timed out");
}

#[test]
#[ignore = "needs Ceph"]
fn every_call_times_out() {
    let mut ceph = Ceph::start(Daemons::default());
    let connect = |seconds| {
        let mut config = Config::new("admin").unwrap();
        config.read_file(ceph.conf()).unwrap();
        config.set_timeout(Duration::from_secs(seconds)).unwrap();
        config.connect().unwrap().pool("test").unwrap()
    };
    let (pool, unlimited) = (connect(3), connect(0));
    let (cluster, object) = (pool.cluster(), pool.object("data").unwrap());
    object.write_full(b"data").unwrap();
    let mut watch = object.watch(None).unwrap();

    thread::scope(|scope| {
        // The OSD is killed while the notify is waiting for the watcher's acknowledgement.
        scope.spawn(|| times_out(object.notify(b"", Duration::from_secs(3))));
        let unanswered = watch.receive(TEST_TIMEOUT).unwrap().unwrap();
        ceph.kill_osd(0);
        drop(unanswered);

        // Dropping a queue or shutting it down returns even if no time-out is configured.
        let [dropped, shut_down] = [(); 2].map(|()| {
            let mut queue = unlimited.queue(2).unwrap();
            queue.submit(Request::append("data", pool.buffers(1, 4).unwrap().remove(0))).unwrap();
            queue.submit(Request::flush()).unwrap();
            assert!(!queue.wait(Duration::from_millis(10)));
            times_out(queue.next_completion(Duration::from_millis(10)));
            queue
        });
        let shutdown = shut_down.shutdown(Duration::from_millis(10));
        let results = shutdown.completions.iter().map(|it| it.result.map_err(|it| it.kind()));
        assert_eq!((Vec::from_iter(results), shutdown.is_quiesced), (vec![Err(Aborted); 2], true));
        drop(dropped);

        ceph.kill_monitor();
        let calls: [&(dyn Fn() + Sync); _] = [
            &|| times_out(object.read(0, &mut [0; 4])),
            &|| times_out(object.write_full(b"more")),
            &|| times_out(object.stat()),
            &|| times_out(object.xattrs()),
            &|| times_out(object.map()),
            &|| times_out(object.update(&Update::new().set("key", ""))),
            &|| times_out(object.call("hello", "replay", b"")),
            &|| times_out(object.lock(&Lock::exclusive("lock", ""))),
            &|| times_out(object.watch(None)),
            &|| times_out(object.notify(b"", Duration::ZERO)),
            &|| times_out(pool.objects().unwrap().next().unwrap()),
            &|| times_out(pool.allocate_snapshot()),
            &|| times_out(pool.snapshots()),
            &|| times_out(pool.usage()),
            &|| times_out(cluster.usage()),
            &|| times_out(cluster.pool("test")),
            &|| times_out(cluster.connect_again()),
            &|| times_out(cluster.command(Target::Monitors, r#"{"prefix": "fsid"}"#, b"")),
        ];
        thread::scope(|scope| {
            calls.into_iter().for_each(|call| drop(scope.spawn(call)));
            let mut queue = pool.queue(1).unwrap();
            queue.submit(Request::read("data", 0, pool.buffers(1, 4).unwrap().remove(0))).unwrap();
            assert!(!queue.poll() && queue.wait(TEST_TIMEOUT));
            let completion = queue.pop().unwrap();
            times_out(completion.result.map_err(Into::into));
            assert!(completion.into_buffer().is_some());
        });
        drop(watch);
    });
}
