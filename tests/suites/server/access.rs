//! Who gets in, and who may write.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use blkring_tests::nbd::Certificates;
use blkring_tests::programs::{self, Process, output_of};

use crate::*;

#[test]
fn sockets_are_private_and_not_taken_over() {
    let rig = Rig::new();
    for name in ["s", "v.sock"] {
        assert_eq!(rig.path(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    std::fs::write(rig.path("file"), "precious").unwrap();
    for (name, kind) in [("s", ErrorKind::Busy), ("file", ErrorKind::AlreadyExists)] {
        let mut config = Config::default();
        config.socket = Some(rig.path(name));
        assert_refused(
            Server::device(blkring::open("null:?size=1M").unwrap(), &config),
            kind,
            name,
        );
    }
    rig.assert_serves();
    rig.server.stop().unwrap();
    assert_eq!(rig.directory.path().read_dir().unwrap().count(), 1);
}

/// A process that writes `uri` until it is killed.
fn writer(uri: &str) -> Process {
    let mut command = Command::new(programs::blkring());
    Process(command.args(["write", uri, "--offset", "0"]).stdin(Stdio::piped()).spawn().unwrap())
}

#[test]
fn one_client_writes_until_it_dies() {
    let rig = Rig::new();
    let (pools, address) = (rig.pools(), rig.server.address().unwrap());
    let by_pool = |pool| format!("volume:v?pool={pool}");
    let plain_tcp = format!("nbd://{address}/v");
    for uri in [
        by_pool(rig.local()),
        by_pool(rig.remote()),
        rig.nbd("v"),
        plain_tcp.clone(),
        rig.vhost_user("v"),
    ] {
        let mut other = writer(&uri);
        // Looking takes the volume for a moment, which can turn the writer away.
        eventually(|| {
            std::thread::sleep(Duration::from_millis(100));
            if other.0.try_wait().unwrap().is_some() {
                other = writer(&uri);
            }
            pools[1].open("v", None, Access::ReadWrite).is_err()
        });
        for pool in &pools {
            assert_refused(pool.open("v", None, Access::ReadWrite), ErrorKind::Busy, "for writing");
            pool.open("v", None, Access::ReadOnly).unwrap().read_at(0, &mut [0]).unwrap();
        }
        assert!(blkring::open(&plain_tcp).unwrap_err().to_string().contains("EBUSY"));
        assert!(blkring::open(rig.nbd("v%3Fread-only")).unwrap().limits().read_only);
        drop(other);
        round_trip(&open(&*pools[0], "v"), 1);
    }
}

#[test]
fn a_shared_volume_has_many_writers() {
    let rig = Rig::with(|config| config.shared = vec!["v".into()]);
    let clients = [1, 2].map(|id| {
        blkring::open(format!("nbd://{}/v%3Fclient={id}", rig.server.address().unwrap())).unwrap()
    });
    clients[0].write_at(0, b"one").unwrap();
    clients[1].write_at(3, b"two").unwrap();
    assert_holds(&clients[0], 0, b"onetwo");
}

#[test]
#[ignore = "needs certtool and nbdinfo; run tests/run"]
fn tls_needs_a_client_certificate() {
    let certificates = Certificates::generate();
    let directory = certificates.path();
    let rig = Rig::with(|config| config.tls_certificates = Some(directory.into()));
    let secure = format!("{}?tls-certificates={}", rig.remote(), directory.display());
    let pool = volume::open(&secure).unwrap();
    pool.create("w", 64 * MIB).unwrap();
    blkring_tests::conformance::run(&open(&*pool, "w"));

    let address = rig.server.address().unwrap();
    let uri = format!("nbds://{address}/w?tls-certificates={}", directory.display());
    assert_eq!(output_of(Command::new("nbdinfo").args(["--size", &uri])), "67108864\n");

    assert_refused(volume::open(rig.remote()), ErrorKind::PermissionDenied, "TLS");
    assert!(blkring::open(format!("nbd://{address}/v")).is_err());
    let strangers = Certificates::generate();
    for name in ["client-cert.pem", "client-key.pem"] {
        std::fs::copy(strangers.path().join(name), directory.join(name)).unwrap();
    }
    assert!(volume::open(&secure).is_err());
    std::fs::remove_file(directory.join("client-cert.pem")).unwrap();
    assert!(volume::open(&secure).is_err());
    round_trip(&open(&*volume::open(rig.local()).unwrap(), "v"), 1);
}
