//! When a certificate is refused, both sides say whose it is and why.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use blkring_tests::nbd::Certificates;
use blkring_tests::programs::{self, Process};

use crate::*;

/// Connects with `keys` added to the URI, and asserts what the client reports and the server logs.
#[track_caller]
fn assert_blame(certificates: &Certificates, keys: &str, client_text: &str, server_text: &str) {
    let (directory, log) = (certificates.path(), certificates.path().join("log"));
    let mut command = Command::new(programs::blkring());
    command.args(["serve", "null:?size=1M", "--listen", "127.0.0.1:0", "--tls-certificates"]);
    command.arg(directory).env("BLKRING_LOG", "warn").stderr(File::create(&log).unwrap());
    let mut server = Process(command.stdout(Stdio::piped()).spawn().unwrap());
    let uri = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let address = uri.split('/').nth(2).unwrap();

    // The two clients send different things first, and so meet the server's alert at different steps.
    let query = format!("?tls-certificates={}{keys}", directory.display());
    let device = blkring::open(format!("nbds://{address}/{query}"));
    assert_refused(device, ErrorKind::PermissionDenied, client_text);
    let pool = volume::open(format!("server://{address}{query}"));
    assert_refused(pool, ErrorKind::PermissionDenied, client_text);

    let read_log = || fs::read_to_string(&log).unwrap();
    eventually(|| read_log().matches("dropped a client").count() == 2);
    eventually(|| read_log().ends_with('\n'));
    assert!(read_log().contains(server_text), "{} lacks {server_text:?}", read_log());
}

#[test]
#[ignore = "needs certtool; run tests/run"]
fn both_sides_name_the_cause() {
    type Spoil = fn(&Certificates, &str);
    let out_of_date = "it has expired or is not valid yet";
    let cases: [(Spoil, &str, &str); 4] = [
        (|it, role| it.reissue_for_years(role, [2001, 2002]), "it has expired", out_of_date),
        (|it, role| it.reissue_for_years(role, [2201, 2202]), "it is not valid yet", out_of_date),
        (Certificates::revoke, "it has been revoked", "it has been revoked"),
        (replace_authority, "it is not signed by a trusted authority", "it is not signed by"),
    ];
    for role in ["client", "server"] {
        let certificates = Certificates::generate();
        for (spoil, cause, alert) in cases {
            certificates.reissue_for_years(role, [2001, 2201]);
            spoil(&certificates, role);
            let verifier = format!("the {role}'s certificate is refused: {cause}");
            let owner = format!("refused this {role}'s certificate: {alert}");
            match role {
                "client" => assert_blame(&certificates, "", &owner, &verifier),
                _ => assert_blame(&certificates, "", &verifier, &owner),
            }
            _ = fs::remove_file(certificates.path().join("ca-crl.pem"));
        }
    }

    let certificates = Certificates::generate();
    let wrong_name = "the server's certificate is refused: it is for another host name";
    assert_blame(&certificates, "&tls-hostname=other", wrong_name, "refused this server's");
    fs::remove_file(certificates.path().join("client-cert.pem")).unwrap();
    assert_blame(&certificates, "", "requires a client certificate", "sent no certificate");
}

fn replace_authority(certificates: &Certificates, role: &str) {
    let other = Certificates::generate();
    for name in [format!("{role}-cert.pem"), format!("{role}-key.pem")] {
        fs::copy(other.path().join(&name), certificates.path().join(name)).unwrap();
    }
}
