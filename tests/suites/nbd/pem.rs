//! Certificate files as editors save them, and damaged ones.

use std::fs;

use blkring_tests::nbd::{Certificates, Listen};

use crate::assert_fails;
use crate::tls::nbdkit;

const FILES: [&str; 3] = ["ca-cert.pem", "client-cert.pem", "client-key.pem"];

/// The PEM block of a file, without the description that `certtool` puts before a key.
fn block(certificates: &Certificates, name: &str) -> String {
    let text = fs::read_to_string(certificates.path().join(name)).unwrap();
    text[text.find("-----BEGIN").unwrap()..].into()
}

#[test]
#[ignore = "needs nbdkit and certtool; run tests/run"]
fn files_are_accepted_as_editors_save_them() {
    let edits: [fn(&str) -> Vec<u8>; 9] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| format!("  {}", text.replace('\n', "\n\t ")).into(),
        |text| text.replace('\n', " \t\u{a0}\n\n").into(),
        |text| text.trim_end().into(),
        |text| [b"Zo\xeb's file\n-----\n", text.as_bytes(), b"Renew in May."].concat(),
        // Two files without a final newline, joined with `cat`.
        |text| format!("\u{feff}{}", text.trim_end()).repeat(2).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    let certificates = Certificates::generate();
    let server = nbdkit(Listen::Unix, &certificates, &["null"]);
    let directory = tempfile::tempdir().unwrap();
    let key = format!("tls-certificates={}", directory.path().display());
    for (index, edit) in edits.iter().enumerate() {
        for name in FILES {
            fs::write(directory.path().join(name), edit(&block(&certificates, name))).unwrap();
        }
        let result = blkring::open(server.uri_with("nbds", "", &[&key]));
        assert!(result.is_ok(), "edit {index}: {result:?}");
    }
}

#[test]
#[ignore = "needs certtool; run tests/run"]
fn damage_is_reported_with_its_file_and_line() {
    type Damage = fn(&mut Vec<&str>);
    let cases: [(Damage, &str); 7] = [
        (|lines| lines[2] = "AAAA*AAA", "line 3: '*' is not base64"),
        (|lines| _ = lines.remove(2), "line 1: the block that starts here is damaged"),
        (|lines| _ = lines.pop(), "line 1: the block that starts here has no END line"),
        (|lines| lines[2] = lines[0], "line 1: the block that starts here has no END line"),
        (|lines| lines[2] = "-----END OTHER-----", "line 3: expected -----END "),
        (|lines| lines[0] = "-----BEGIN CERTIFICATE--", "line 1: a BEGIN line must end with"),
        (|lines| lines[..2].copy_from_slice(&["", "-----END X509 CRL-----"]), "line 2: this END"),
    ];
    let certificates = Certificates::generate();
    certificates.revoke("server");
    let directory = certificates.path().display();
    let uri = format!("nbds+unix:///?socket={directory}/none&tls-certificates={directory}");
    for name in FILES.into_iter().chain(["ca-crl.pem"]) {
        let (path, text) = (certificates.path().join(name), block(&certificates, name));
        for (damage, expected_text) in cases {
            let mut lines = text.lines().collect();
            damage(&mut lines);
            fs::write(&path, lines.join("\r\n")).unwrap();
            assert_fails(blkring::open(&uri), &format!("{name}: {expected_text}"));
        }
        fs::write(&path, text).unwrap();
    }

    let key = certificates.path().join("client-key.pem");
    for (label, header) in [("ENCRYPTED", "AAAA"), ("EC", "Proc-Type: 4,ENCRYPTED")] {
        let marker = |word| format!("-----{word} {label} PRIVATE KEY-----");
        fs::write(&key, [marker("BEGIN"), header.into(), marker("END")].join("\n")).unwrap();
        assert_fails(blkring::open(&uri), "line 1: the key is encrypted");
    }
    fs::File::create(&key).unwrap().set_len(1 << 40).unwrap();
    assert_fails(blkring::open(&uri), "client-key.pem is larger than");
}
