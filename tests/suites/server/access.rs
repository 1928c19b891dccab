//! Access control: socket permissions, TLS client certificates and the single-writer rule.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use blkring_tests::nbd::Certificates;
use blkring_tests::programs::{self, Process, output_of};

use crate::daemon::{Daemon, create_pool, serve_command};
use crate::*;

#[test]
fn sockets_are_private_and_not_taken_over() {
    let fixture = TestServer::new();
    for name in ["s", "v.sock"] {
        assert_eq!(fixture.path(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    std::fs::write(fixture.path("file"), "precious").unwrap();
    for (name, kind) in [("s", ErrorKind::Busy), ("file", ErrorKind::AlreadyExists)] {
        let mut config = Config::default();
        config.socket = Some(fixture.path(name));
        assert_refused(
            Server::device(blkring::open("null:?size=1M").unwrap(), &config),
            kind,
            name,
        );
    }
    fixture.assert_serves();
    fixture.server.stop().unwrap();
    assert_eq!(fixture.directory.path().read_dir().unwrap().count(), 1);
}

/// Starts a process that holds `uri` open for writing until it is killed.
fn spawn_writer(uri: &str) -> Process {
    let mut command = Command::new(programs::blkring());
    Process(command.args(["write", uri, "--offset", "0"]).stdin(Stdio::piped()).spawn().unwrap())
}

#[test]
fn a_writer_excludes_others_until_it_exits() {
    let fixture = TestServer::new();
    let (pools, address) = (fixture.pools(), fixture.server.address().unwrap());
    let by_pool = |pool| format!("volume:v?pool={pool}");
    let plain_tcp = format!("nbd://{address}/v");
    for uri in [
        by_pool(fixture.unix_uri()),
        by_pool(fixture.tcp_uri()),
        fixture.nbd_uri("v"),
        plain_tcp.clone(),
        fixture.vhost_user_uri("v"),
    ] {
        let mut other = spawn_writer(&uri);
        // The probe below opens the volume for writing for a moment. If that makes the other
        // process fail with EBUSY, start it again.
        eventually(|| {
            std::thread::sleep(Duration::from_millis(100));
            if other.0.try_wait().unwrap().is_some() {
                other = spawn_writer(&uri);
            }
            pools[1].open("v", None, Access::ReadWrite).is_err()
        });
        for pool in &pools {
            assert_refused(pool.open("v", None, Access::ReadWrite), ErrorKind::Busy, "for writing");
            let reader = pool.open("v", None, Access::ReadOnly).unwrap();
            reader.read_at(0, &mut [0]).unwrap();
            let writer = match uri.contains("server://") {
                true => "a client at 127.0.0.1".into(),
                false => format!("process {}", other.0.id()),
            };
            assert_eq!(pool.writers("v").unwrap(), [writer]);
        }
        assert!(blkring::open(&plain_tcp).unwrap_err().to_string().contains("EBUSY"));
        assert!(blkring::open(fixture.nbd_uri("v%3Fread-only")).unwrap().limits().read_only);
        drop(other);
        round_trip(&open(&*pools[0], "v"), 1);
    }
}

#[test]
#[ignore = "needs unshare, nbdcopy and permission to make namespaces; run tests/run"]
fn a_server_in_its_own_pid_namespace_tells_writers_apart() {
    let directory = create_pool();
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--pid", "--kill-child", "--mount-proc"]);
    unshare.arg(programs::blkring());
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut command = serve_command(unshare, directory.path());
    let daemon = Daemon::spawn(command.args(["--listen", &port.to_string()]));
    let (pool, path) = (daemon.pool(""), directory.path().display());
    let uris = [
        format!("nbd+unix:///v?socket={path}/s"),
        format!("nbd://{port}/v"),
        format!("vhost-user:{path}/v.sock"),
    ];
    for uri in &uris {
        let other = spawn_writer(uri);
        eventually(|| pool.writers("v").unwrap().len() == 1);
        uris.iter().for_each(|second| assert!(blkring::open(second).is_err(), "{uri}, {second}"));
        drop(other);
        eventually(|| pool.writers("v").unwrap().is_empty());
    }

    // One client may use as many connections as the server offers it.
    let image = directory.path().join("image");
    std::fs::write(&image, pattern(1, 1 << 20)).unwrap();
    for uri in &uris[..2] {
        let mut nbdcopy = Command::new("nbdcopy");
        output_of(nbdcopy.args(["--connections=4", "--threads=4"]).arg(&image).arg(uri));
    }
    let tcp_pool = volume::open(format!("server://{port}")).unwrap();
    let clients = [open(&*pool, "v"), open(&*tcp_pool, "v")];
    let _queues = [clients[1].queue(1).unwrap(), clients[1].queue(1).unwrap()];
    assert_holds(&clients[0], 0, &pattern(1, 1 << 20));
}

#[test]
fn a_shared_volume_has_many_writers() {
    let fixture = TestServer::with(|config| config.shared = vec!["v".into()]);
    let clients = [1, 2].map(|id| {
        blkring::open(format!("nbd://{}/v%3Fclient={id}", fixture.server.address().unwrap()))
            .unwrap()
    });
    clients[0].write_at(0, b"one").unwrap();
    clients[1].write_at(3, b"two").unwrap();
    assert_holds(&clients[0], 0, b"onetwo");
    let pool = &fixture.pools()[0];
    assert_eq!(pool.writers("v").unwrap().len(), 2);
    drop(clients);
    eventually(|| pool.writers("v").unwrap().is_empty());
    assert_refused(pool.writers("w"), ErrorKind::NotFound, "w");
}

#[test]
#[ignore = "needs certtool and nbdinfo; run tests/run"]
fn tls_needs_a_client_certificate() {
    let certificates = Certificates::generate();
    let directory = certificates.path();
    let fixture = TestServer::with(|config| config.tls_certificates = Some(directory.into()));
    let secure = format!("{}?tls-certificates={}", fixture.tcp_uri(), directory.display());
    let pool = volume::open(&secure).unwrap();
    pool.create("w", 64 * MIB).unwrap();
    blkring_tests::conformance::run(&open(&*pool, "w"));

    let address = fixture.server.address().unwrap();
    let uri = format!("nbds://{address}/w?tls-certificates={}", directory.display());
    assert_eq!(output_of(Command::new("nbdinfo").args(["--size", &uri])), "67108864\n");

    assert_refused(volume::open(fixture.tcp_uri()), ErrorKind::PermissionDenied, "TLS");
    assert!(blkring::open(format!("nbd://{address}/v")).is_err());
    let other_authority = Certificates::generate();
    for name in ["client-cert.pem", "client-key.pem"] {
        std::fs::copy(other_authority.path().join(name), directory.join(name)).unwrap();
    }
    assert!(volume::open(&secure).is_err());
    std::fs::remove_file(directory.join("client-cert.pem")).unwrap();
    assert!(volume::open(&secure).is_err());
    round_trip(&open(&*volume::open(fixture.unix_uri()).unwrap(), "v"), 1);
}
