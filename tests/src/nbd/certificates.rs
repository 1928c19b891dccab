//! A certificate authority with one server and one client, laid out as QEMU and nbdkit expect.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const AUTHORITY: &str = "--load-ca-certificate ca-cert.pem --load-ca-privkey ca-key.pem";

/// A directory of fresh certificates. The server's is for `localhost`, `127.0.0.1` and `::1`.
#[derive(Debug)]
pub struct Certificates(TempDir);

impl Certificates {
    /// Generates the certificates with `certtool`.
    pub fn generate() -> Self {
        let names = "dns_name = localhost\nip_address = 127.0.0.1\nip_address = ::1";
        let this = Self(tempfile::tempdir().unwrap());
        this.issue("ca", "ca\ncert_signing_key\ncrl_signing_key");
        this.issue("server", &format!("tls_www_server\nsigning_key\nencryption_key\n{names}"));
        this.issue("client", "tls_www_client\nsigning_key");
        this
    }

    /// The directory, which holds `{ca,server,client}-{cert,key}.pem`.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Adds `ca-crl.pem`, which revokes the server's certificate.
    pub fn revoke_server(&self) {
        fs::write(self.path().join("template"), "crl_next_update = 30\ncrl_number = 1\n").unwrap();
        self.certtool(&format!(
            "--generate-crl {AUTHORITY} --load-certificate server-cert.pem --template template \
             --outfile ca-crl.pem"
        ));
    }

    fn issue(&self, role: &str, template: &str) {
        fs::write(self.path().join("template"), format!("cn = {role}\n{template}\n")).unwrap();
        let mode = match role {
            "ca" => "--generate-self-signed".to_owned(),
            _ => format!("--generate-certificate {AUTHORITY}"),
        };
        // QEMU requires a server key that can be used for encryption.
        let kind = if role == "server" { "rsa --bits 2048" } else { "ecdsa" };
        self.certtool(&format!("--generate-privkey --key-type {kind} --outfile {role}-key.pem"));
        self.certtool(&format!(
            "{mode} --load-privkey {role}-key.pem --template template --outfile {role}-cert.pem"
        ));
    }

    fn certtool(&self, arguments: &str) {
        let mut certtool = Command::new("certtool");
        crate::c_library::output_of(certtool.current_dir(self.path()).args(arguments.split(' ')));
    }
}
