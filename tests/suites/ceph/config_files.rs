//! Configuration files and keyrings as editors save them. librados's own parser rejects most of
//! these forms, and aborts the process on the others.

use std::fs;
use std::process::Command;

use blkring::ErrorKind::InvalidInput;
use blkring::ceph::{Cluster, Config};
use blkring_tests::ceph::Ceph;
use blkring_tests::programs::{blkring, output_of};

use crate::assert_refused;

/// The ways in which editors and web pages change a text.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1_comment = [b"# caf\xe9\n", text.as_bytes()].concat();
    let texts = [
        format!("\u{feff}{text}"),
        format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n")),
        format!(" \n  {}", text.replace('\n', " \n\t")),
        text.replace(' ', "\u{a0}"),
        text.trim_end().to_owned(),
    ];
    texts.into_iter().map(String::into_bytes).chain([utf16, latin1_comment]).collect()
}

fn admin_key() -> String {
    let key = output_of(Ceph::shared().tool("ceph").args(["auth", "get-key", "client.admin"]));
    key.trim().to_owned()
}

#[test]
#[ignore = "needs Ceph"]
fn every_form_of_a_file_gives_the_values_that_ceph_reads_from_the_plain_one() {
    const OPTIONS: [&str; 5] = ["mon_host", "host", "run_dir", "crush_location", "keyring"];
    let text = "; first\n[global]\nmon host = a,\\\nb # second\nhost = 'x\\#\\\"\\\\y'\n\
                run_dir = /lost\ncrush_location = root=r\n[client.admin]\nrun_dir = /$cluster\n";
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("backup.conf");
    let read = |bytes: &[u8], options: &[&str]| {
        fs::write(&file, bytes).unwrap();
        let mut config = Config::new("admin").unwrap();
        config.read_file(&file).unwrap();
        Vec::from_iter(options.iter().map(|option| config.get(option).unwrap()))
    };
    let expected = read(text.as_bytes(), &OPTIONS);
    assert_eq!(expected[..4], ["a,b", "x#\"\\y", "/backup", "root=r"]);
    let unwrapped = text.replace("\\\n", "");
    assert_eq!(read(unwrapped.as_bytes(), &OPTIONS), expected);
    as_saved(&unwrapped).iter().for_each(|bytes| assert_eq!(read(bytes, &OPTIONS), expected));
    assert_eq!(read("[global]\nrun_dir = /home/zoë\n".as_bytes(), &["run_dir"]), ["/home/zoë"]);
}

#[test]
#[ignore = "needs Ceph"]
fn anything_else_is_refused_with_its_file_and_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let lines: [&[u8]; _] = [
        b"mon_host",
        b"= value",
        b"[client",
        b"[]",
        b"[client] more",
        b"host = \"open",
        b"host = \"a\" b",
        b"host = a\0b",
        b"host = caf\xe9",
        "höst = a".as_bytes(),
        "[zoë]".as_bytes(),
    ];
    let texts = lines.map(|line| [b"[global]\r\n\n", line, b"\n"].concat());
    for text in texts.into_iter().chain([b"\n\nhost = a\n[global]\n".into()]) {
        fs::write(&file, text).unwrap();
        let outcome = Config::new("admin").unwrap().read_file(&file);
        assert_refused(outcome, InvalidInput, &format!("{}: line 3: ", file.path().display()));
    }
    let mut config = Config::new("admin").unwrap();
    assert_refused(config.read_file("/dev/zero"), InvalidInput, "larger than");
    config.read_file(Ceph::shared().conf()).unwrap();
    config.set("ms_type", "simple").unwrap();
    assert_refused(config.connect(), InvalidInput, "ms_type");
}

#[test]
#[ignore = "needs Ceph"]
fn a_keyring_and_a_key_file_are_read_in_the_same_way() {
    let (directory, key) = (tempfile::tempdir().unwrap(), admin_key());
    let [conf, keyring] = ["ceph.conf", "keyring"].map(|name| directory.path().join(name));
    let common = fs::read_to_string(Ceph::shared().conf()).unwrap();
    let connect = |options: &str, bytes: &[u8]| {
        fs::write(&conf, format!("{common}[client]\n{options} = {}\n", keyring.display())).unwrap();
        fs::write(&keyring, bytes).unwrap();
        Cluster::connect(&conf, "admin")
    };
    let forms = as_saved(&format!("[client.admin]\n\tkey = {key}\n\tcaps mon = \"allow *\"\n"));
    for bytes in &forms {
        let cluster = connect("keyring", bytes).unwrap().connect_again().unwrap();
        assert_eq!(cluster.option("keyring").unwrap(), keyring.to_str().unwrap());
    }
    connect("auth supported = cephx\nkeyring", &forms[0]).unwrap();
    connect("keyring = /dev/null\nkeyfile", format!("\u{feff}{key}\r\n").as_bytes()).unwrap();
    // A keyring that is not needed does no harm.
    connect(&format!("key = {key}\nkeyring"), "é".as_bytes()).unwrap();

    for line in [key.clone(), format!("key = {}", &key[1..]), format!("kee = {key}"), "[x]".into()]
    {
        let error = connect("keyring", format!("[client.admin]\n{line}\n").as_bytes()).unwrap_err();
        assert!(!error.to_string().contains(&key[1..20]), "{error}");
        assert_refused(Err::<(), _>(error), InvalidInput, "/keyring: line 2: ");
    }
}

#[test]
#[ignore = "needs Ceph"]
fn files_that_the_environment_names_are_read_in_the_same_way() {
    let directory = tempfile::tempdir().unwrap();
    let common = fs::read_to_string(Ceph::shared().conf()).unwrap();
    let write = |name, text| fs::write(directory.path().join(name), text).unwrap();
    write("ceph.conf", format!("\u{feff}{common}"));
    write("ring", format!("\u{feff}[client.admin]\nkey = {}", admin_key()));
    let list = || {
        let mut command = Command::new(blkring());
        command.args(["volume", "list", "rbd:test"]).env("HOME", directory.path());
        command.env("CEPH_CONF", "absent,$home/$cluster.conf").env_remove("CEPH_ARGS");
        command.current_dir(&directory);
        command
    };
    output_of(list().env("CEPH_KEYRING", "ring"));
    output_of(list().env("CEPH_ARGS", "--keyring ring"));
    write("ceph.conf", "\u{feff}[global]\nmon_host".to_owned());
    let message = String::from_utf8(list().output().unwrap().stderr).unwrap();
    assert!(message.contains("/ceph.conf: line 2: "), "{message}");
}
