//! Pool management, usage statistics, commands and the cluster log.

use std::time::{Duration, SystemTime};

use blkring::ErrorKind::{AlreadyExists, InvalidInput, NotFound};
use blkring::ceph::{LogLevel, Target};
use blkring_tests::ceph::{Ceph, Daemons};
use blkring_tests::conformance::TEST_TIMEOUT;
use blkring_tests::programs::output_of;
use serde_json::{Value, json};

use crate::{assert_refused, eventually, is_readable};

/// Runs the `ceph` tool on the shared cluster.
fn ceph(arguments: &str) -> Value {
    let output =
        output_of(Ceph::shared().tool("ceph").arg("--format=json").args(arguments.split(' ')));
    serde_json::from_str(&output).unwrap_or_default()
}

#[test]
#[ignore = "needs Ceph"]
fn pools_are_created_listed_and_removed() {
    let (cluster, other_client) = (Ceph::shared().connect(), Ceph::shared().connect());
    let name = "a-long-name-".repeat(20);
    ceph("osd crush rule create-replicated second default osd");
    cluster.create_pool(&name, Some(1)).unwrap();
    cluster.create_pool("by-default", None).unwrap();

    let listed = ceph("osd pool ls detail");
    for (name, rule) in [(&*name, 1), ("by-default", 0)] {
        let theirs = listed.as_array().unwrap().iter().find(|it| it["pool_name"] == name).unwrap();
        let id = other_client.pool_id(name).unwrap();
        assert_eq!((&theirs["pool_id"], &theirs["crush_rule"]), (&json!(id), &json!(rule)));
        assert_eq!(other_client.pool_name(id).unwrap(), name);
        assert_eq!(other_client.pool(name).unwrap().id(), id);
        assert!(other_client.pools().unwrap().iter().any(|listed| listed == name));
    }

    assert_refused(cluster.create_pool(&name, None), AlreadyExists, &name);
    assert_refused(cluster.create_pool("bad-rule", Some(99)), NotFound, "bad-rule");
    assert_refused(cluster.create_pool("", None), InvalidInput, "empty");
    let pool = other_client.pool(&name).unwrap();
    cluster.remove_pool(&name).unwrap();
    assert!(!output_of(Ceph::shared().tool("rados").arg("lspools")).contains(&name));
    assert!(!other_client.pools().unwrap().contains(&name));
    assert_refused(other_client.pool(&name), NotFound, &name);
    assert_refused(other_client.pool_name(pool.id()), NotFound, "cannot find");
    assert_refused(other_client.remove_pool(&name), NotFound, &name);
    assert_refused(pool.object("any").unwrap().write_full(b"x"), NotFound, "any");
    assert_refused(pool.objects().and_then(Iterator::collect::<Result<Vec<_>, _>>), NotFound, "");
}

#[test]
#[ignore = "needs Ceph"]
fn a_manager_supplies_statistics() {
    let ceph = Ceph::start(Daemons { manager: true, bluestore: true, ..Daemons::default() });
    let pool = ceph.connect().pool("test").unwrap();
    for name in ["one", "two", "three"] {
        pool.object(name).unwrap().write_full(&[1; 8192]).unwrap();
    }
    pool.object("one").unwrap().read(0, &mut [0; 4096]).unwrap();
    let counts = || pool.usage().map(|it| (it.objects, it.used_bytes, it.read_bytes));
    eventually(|| counts() == Ok((3, 3 * 8192, 4096)));

    let theirs = output_of(ceph.tool("rados").args(["--pool=test", "--format=json", "df"]));
    let theirs: Value = serde_json::from_str(&theirs).unwrap();
    let (ours, whole) = (pool.usage().unwrap(), pool.cluster().usage().unwrap());
    for (key, value) in [
        ("size_bytes", ours.used_bytes),
        ("num_objects", ours.objects),
        ("num_object_clones", ours.clones),
        ("num_object_copies", ours.copies),
        ("num_objects_missing_on_primary", ours.missing_on_primary),
        ("num_objects_unfound", ours.unfound),
        ("num_objects_degraded", ours.degraded),
        ("read_ops", ours.reads),
        ("read_bytes", ours.read_bytes),
        ("write_ops", ours.writes),
        ("write_bytes", ours.written_bytes),
    ] {
        assert_eq!(theirs["pools"][0][key], value, "{key}");
    }
    assert_eq!(theirs["total_space"], whole.total_bytes / 1024);
    assert_eq!(theirs["total_objects"], whole.objects);
    assert!(whole.used_bytes < whole.available_bytes && whole.available_bytes <= whole.total_bytes);
}

#[test]
#[ignore = "needs Ceph"]
fn each_kind_of_daemon_takes_commands() {
    let cluster = Ceph::shared().connect();
    let send = |target, command: Value, input| cluster.command(target, &command.to_string(), input);
    let query_json = |target, prefix: &str| -> Value {
        let output = send(target, json!({ "prefix": prefix, "format": "json" }), b"").unwrap();
        serde_json::from_slice(&output.data).unwrap()
    };
    assert_eq!(query_json(Target::Monitors, "fsid")["fsid"], cluster.fsid().unwrap());
    assert_eq!(query_json(Target::Monitor("a"), "mon_status")["name"], "a");
    assert_eq!(query_json(Target::Osd(0), "version"), ceph("tell osd.0 version"));
    let query = json!({ "prefix": "pg", "cmd": "query", "pgid": "1.3" });
    let output = send(Target::PlacementGroup("1.3"), query, b"").unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&output.data).unwrap()["info"]["pgid"], "1.3");

    let set = json!({ "prefix": "config-key set", "key": "input" });
    assert_eq!(send(Target::Monitors, set, b"[1, 2]").unwrap().status, "set input");
    assert_eq!(ceph("config-key get input"), json!([1, 2]));

    let get = json!({ "prefix": "osd pool get", "pool": "absent", "var": "size" });
    assert_refused(send(Target::Monitors, get, b""), NotFound, "'absent'");
    assert_refused(cluster.command(Target::Monitors, "{", b""), InvalidInput, "Monitors");
    let version = || json!({ "prefix": "version" });
    assert_refused(send(Target::Monitor("z"), version(), b""), NotFound, "\"z\"");
    assert_refused(send(Target::Osd(7), version(), b""), NotFound, "Osd(7)");
    assert_refused(send(Target::Osd(u32::MAX), version(), b""), InvalidInput, "Osd");
    assert_refused(send(Target::PlacementGroup("x"), version(), b""), InvalidInput, "\"x\"");
}

#[test]
#[ignore = "needs Ceph"]
fn each_log_gets_the_entries_of_its_level() {
    let cluster = Ceph::shared().connect();
    let [mut all, mut warnings] =
        [LogLevel::Info, LogLevel::Warning].map(|it| cluster.log(it).unwrap());
    let start = SystemTime::now();
    ceph("log an-info-message");
    let warning = json!({ "prefix": "log", "logtext": ["a-warning"], "level": "warn" });
    cluster.command(Target::Monitors, &warning.to_string(), b"").unwrap();
    drop(cluster);

    assert!(is_readable(all.ready_fd().unwrap(), TEST_TIMEOUT));
    let mut entries = std::iter::from_fn(|| all.receive(TEST_TIMEOUT));
    let info_entry = entries.find(|entry| entry.message == "an-info-message").unwrap();
    assert_eq!((info_entry.level, &*info_entry.source), (LogLevel::Info, "client.admin"));
    assert_eq!(info_entry.channel, "cluster");
    assert!((start - Duration::from_secs(1)..SystemTime::now()).contains(&info_entry.time));

    let entries = std::iter::from_fn(|| warnings.receive(TEST_TIMEOUT));
    let mut entries =
        entries.inspect(|entry| assert!(entry.level >= LogLevel::Warning, "{entry:?}"));
    assert!(entries.any(|entry| entry.message == "a-warning"));
}
