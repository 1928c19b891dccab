//! Invalid URIs, unauthorised users and unreachable clusters fail with an error that names the
//! cause.

use std::net::TcpListener;

use blkring::ErrorKind::{InvalidInput, NotFound, PermissionDenied, ReadOnly, TimedOut};

use crate::*;

#[test]
fn incomplete_uris() {
    for (uri, cause) in [
        ("rbd:", "no Ceph pool"),
        ("rbd:/image", "no Ceph pool"),
        ("rbd:pool", "rbd:POOL/IMAGE"),
        ("rbd:pool/image@", "no image or snapshot"),
        ("rbd:pool/%ff", "not UTF-8"),
        ("rbd:pool/image?config=x", "\"conf\""),
        ("rbd:pool/image?timeout=0", "zero"),
    ] {
        assert_refused(blkring::open(uri), InvalidInput, cause);
    }
    assert_refused(volume::open("rbd:pool?config=x"), InvalidInput, "\"conf\"");
    assert_refused(volume::check("rbd:pool"), InvalidInput, "Ceph itself");
}

#[test]
fn a_library_that_cannot_be_loaded_names_its_package() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("librbd.so.1"), "").unwrap();
    let mut command = blkring();
    command.args(["info", "rbd:pool/image?conf=absent"]).env("LD_LIBRARY_PATH", directory.path());
    let message = String::from_utf8(command.output().unwrap().stderr).unwrap();
    assert!(message.contains("install the package librbd1"), "{message}");
}

#[test]
#[ignore = "needs Ceph"]
fn names_and_sizes() {
    let pool = common_pool();
    pool.create("there", MIB).unwrap();
    for (path, kind, cause) in [
        ("absent/there", NotFound, "Ceph pool \"absent\""),
        ("test/absent", NotFound, "no such volume"),
        ("test/there@absent", NotFound, "no such snapshot"),
        ("te%00st/there", InvalidInput, "NUL"),
        ("test/the%00re", InvalidInput, "NUL"),
        ("test/there@a%00", InvalidInput, "NUL"),
    ] {
        assert_refused(blkring::open(uri(Ceph::shared(), path)), kind, cause);
    }
    assert_refused(pool.create("huge", 1 << 60), InvalidInput, "too large");
    assert_refused(pool.resize("there", 1 << 60), InvalidInput, "too large");

    let pool = volume::open(uri(Ceph::shared(), "test") + "&read-only=on").unwrap();
    for change in
        [pool.create("new", MIB), pool.create_snapshot("there", "s"), pool.remove("there")]
    {
        assert_refused(change, ReadOnly, "read-only");
    }
    conformance::read_only(&open(&*pool, "there"));
}

#[test]
#[ignore = "needs Ceph"]
fn a_missing_configuration_and_an_unresponsive_cluster() {
    let directory = tempfile::tempdir().unwrap();
    let conf = directory.path().join("ceph.conf");
    let open = || blkring::open(format!("rbd:pool/image?timeout=1&conf={}", conf.display()));
    assert_refused(open(), NotFound, "ceph.conf");
    let mut command = blkring();
    command.args(["info", "rbd:pool/image"]).env("CEPH_CONF", &conf).env_remove("CEPH_ARGS");
    assert!(String::from_utf8(command.output().unwrap().stderr).unwrap().contains("?conf=FILE"));

    let unresponsive = TcpListener::bind("127.0.0.1:0").unwrap();
    let monitor = format!("mon_host = v2:{}", unresponsive.local_addr().unwrap());
    std::fs::write(&conf, format!("[global]\n{monitor}\nauth_client_required = none\n")).unwrap();
    assert_refused(open(), TimedOut, "cannot connect");
}

#[test]
#[ignore = "needs Ceph"]
fn a_user_needs_its_key_and_may_only_read() {
    let (ceph, directory) = (Ceph::shared(), tempfile::tempdir().unwrap());
    put(&new_volume(&*common_pool(), "guarded", MIB), 0, MIB, 1);
    let caps = ["mon", "profile rbd", "osd", "profile rbd-read-only"];
    let key = output_of(
        ceph.tool("ceph").args(["auth", "get-or-create-key", "client.reader"]).args(caps),
    );
    let open_with = |key: &str, keys: &str| {
        let conf = tempfile::NamedTempFile::new_in(&directory).unwrap();
        let common = std::fs::read_to_string(ceph.conf()).unwrap();
        std::fs::write(&conf, format!("{common}[client.reader]\nkey = {key}\n")).unwrap();
        blkring::open(format!("rbd:test/guarded?id=reader&conf={}{keys}", conf.path().display()))
    };
    assert_holds(&open_with(key.trim(), "&read-only=on").unwrap(), 0, MIB, 1);
    assert_refused(open_with(key.trim(), ""), PermissionDenied, "guarded");
    assert_holds(&open_with(key.trim(), "&read-only=on&id=client.reader").unwrap(), 0, MIB, 1);
    let wrong_key = tool(ceph, "ceph-authtool --gen-print-key");
    assert_refused(open_with(wrong_key.trim(), "&read-only=on"), PermissionDenied, "key");
}
