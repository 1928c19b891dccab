//! Configuring a client, and the ways in which connecting fails.

use std::fs;
use std::net::TcpListener;
use std::process::Command;
use std::time::Duration;

use blkring::ErrorKind::{InvalidInput, NotFound, PermissionDenied, TimedOut};
use blkring::ceph::{Cluster, Config};
use blkring_tests::ceph::Ceph;
use blkring_tests::programs::output_of;

use crate::assert_refused;

fn shared_cluster_config(id: &str) -> Config {
    let mut config = Config::new(id).unwrap();
    config.read_file(Ceph::shared().conf()).unwrap();
    config
}

#[test]
#[ignore = "needs Ceph"]
fn the_version_is_that_of_the_header() {
    let header = fs::read_to_string("/usr/include/rados/librados.h").unwrap();
    let (major, minor, extra) = blkring::ceph::version().unwrap();
    for (part, value) in [("MAJOR", major), ("MINOR", minor), ("EXTRA", extra)] {
        assert!(header.contains(&format!("#define LIBRADOS_VER_{part} {value}\n")));
    }
}

#[test]
#[ignore = "needs Ceph"]
fn options_override_arguments_files_and_our_defaults() {
    const OPTION: &str = "rados_osd_op_timeout";
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("a name; with = signs, and $more");
    fs::write(&file, format!("[global]\n{OPTION} = 7\n")).unwrap();

    let mut config = Config::new("admin").unwrap();
    let timeouts = ["client_mount_timeout", "rados_mon_op_timeout", OPTION];
    let seconds =
        |config: &Config| timeouts.map(|it| config.get(it).unwrap().parse::<f64>().unwrap());
    assert_eq!(seconds(&config), [25.0, 30.0, 30.0]);
    config.read_file(&file).unwrap();
    assert_eq!(seconds(&config), [25.0, 30.0, 7.0]);
    let rest = config.parse_args(["one", "--rados-osd-op-timeout", "8", "--two", ""]).unwrap();
    assert_eq!(rest, ["one", "--two", ""]);
    assert_eq!(seconds(&config), [25.0, 30.0, 8.0]);
    config.set_timeout(Duration::from_millis(8001)).unwrap();
    config.read_file(&file).unwrap();
    assert_eq!(seconds(&config), [9.0; 3]);

    let long = "x".repeat(10_000);
    config.set("keyring", &long).unwrap();
    assert_eq!(config.get("keyring").unwrap(), long);
}

#[test]
#[ignore = "needs Ceph"]
fn each_environment_variable_is_read() {
    if std::env::var_os("FIRST_OPTIONS").is_none() {
        let mut again = Command::new(std::env::current_exe().unwrap());
        again.args(["--ignored", "--exact", "config::each_environment_variable_is_read"]);
        again.env("CEPH_ARGS", "--keyring=zero").env("FIRST_OPTIONS", " --keyring  one");
        return assert!(
            output_of(again.env("SECOND_OPTIONS", "--keyring=two")).contains("1 passed")
        );
    }
    let mut config = Config::new("admin").unwrap();
    for (variable, value) in
        [("UNSET", "zero"), ("FIRST_OPTIONS", "one"), ("SECOND_OPTIONS", "two")]
    {
        config.parse_env(variable).unwrap();
        assert_eq!(config.get("keyring").unwrap(), value);
    }
}

#[test]
#[ignore = "needs Ceph"]
fn single_options_and_a_full_name_are_enough() {
    let known = shared_cluster_config("admin");
    let mut config = Config::with_name("other", "client.admin").unwrap();
    for option in ["mon_host", "keyring"] {
        config.set(option, &known.get(option).unwrap()).unwrap();
    }
    config.set("host", "$cluster").unwrap();
    let first = config.connect().unwrap();
    let (second, id) = (first.connect_again().unwrap(), first.client_id());
    drop(first);
    assert_ne!(second.client_id(), id);
    assert_eq!(second.option("host").unwrap(), "other");
    assert_eq!(second.fsid().unwrap(), known.get("fsid").unwrap());
    second.pool("test").unwrap();
}

#[test]
#[ignore = "needs Ceph"]
fn bad_configuration_is_explained() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("ceph.conf");
    let mut config = Config::new("admin").unwrap();
    assert_refused(config.read_file(&file), NotFound, file.to_str().unwrap());
    assert!(config.read_file(directory.path()).unwrap_err().to_string().contains("a directory"));
    fs::write(&file, "[global\n").unwrap();
    assert_refused(config.read_file(&file), InvalidInput, "cannot read the Ceph configuration");

    assert_refused(config.set("colour", "red"), NotFound, "no option \"colour\"");
    assert_refused(config.get("colour"), NotFound, "no option \"colour\"");
    assert_refused(
        config.set("rados_osd_op_timeout", "soon"),
        InvalidInput,
        "rados_osd_op_timeout",
    );
    assert_refused(config.parse_args(["--rados-osd-op-timeout=soon"]), InvalidInput, "arguments");
    assert_refused(Config::with_name("ceph", "admin"), InvalidInput, "\"admin\"");
    // librados would exit the process on these arguments.
    assert_refused(config.parse_args(["-m"]), InvalidInput, "-m lacks a value");
    assert_refused(config.parse_args(["--keyring"]), InvalidInput, "--keyring lacks a value");
    assert_refused(config.parse_args(["--show-conf"]), InvalidInput, "--show-conf");
}

#[test]
#[ignore = "needs Ceph"]
fn a_nul_is_refused_in_any_setting() {
    let mut config = Config::new("admin").unwrap();
    let results = [
        Config::new("a\0").map(drop),
        Config::with_name("a\0", "client.admin").map(drop),
        Config::with_name("ceph", "a\0").map(drop),
        Cluster::connect("a\0", "admin").map(drop),
        config.parse_args(["a\0"]).map(drop),
        config.get("a\0").map(drop),
        config.set("a\0", ""),
        config.set("key", "a\0"),
    ];
    results.into_iter().for_each(|result| assert_refused(result, InvalidInput, "contains a NUL"));
}

#[test]
#[ignore = "needs Ceph"]
fn connecting_without_monitors_fails_without_a_dns_lookup() {
    let config = Config::new("admin").unwrap();
    for option in ["mon_host", "mon_host_override", "monmap", "mon_dns_srv_name"] {
        assert_eq!(config.get(option).unwrap(), "", "unset CEPH_ARGS");
    }
    assert_refused(config.connect(), InvalidInput, "no Ceph monitor is configured");
}

#[test]
#[ignore = "needs Ceph"]
fn a_wrong_or_missing_key_is_explained() {
    let key = output_of(Ceph::shared().tool("ceph-authtool").arg("--gen-print-key"));
    for id in ["admin", "nobody"] {
        let mut config = shared_cluster_config(id);
        config.set("key", key.trim()).unwrap();
        assert_refused(config.connect(), PermissionDenied, &format!("one that client.{id} has"));
    }
    let mut config = shared_cluster_config("admin");
    config.set("keyring", "/dev/null/absent").unwrap();
    let error = config.connect().unwrap_err().to_string();
    assert!(error.contains("a key for client.admin: /dev/null/absent"), "{error}");
}

#[test]
#[ignore = "needs Ceph"]
fn an_unresponsive_monitor_times_out() {
    let unresponsive = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("[v2:{}]", unresponsive.local_addr().unwrap());
    let mut config = shared_cluster_config("admin");
    config.set("mon_host", &address).unwrap();
    config.set_timeout(Duration::from_secs(1)).unwrap();
    assert_refused(config.connect(), TimedOut, &address);
}

#[test]
#[ignore = "needs Ceph"]
fn a_user_may_be_named_with_its_type() {
    Cluster::connect(Ceph::shared().conf(), "client.admin").unwrap().pool("test").unwrap();
}
