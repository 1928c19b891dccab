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
        let this = Self(tempfile::tempdir().unwrap());
        this.issue("ca", "ca\ncert_signing_key\ncrl_signing_key");
        this.reissue("server", "");
        this.reissue("client", "");
        this
    }

    /// The directory, which holds `{ca,server,client}-{cert,key}.pem`.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Replaces the key and certificate of `role`, which is `server` or `client`. `template` has
    /// further lines for `certtool`.
    fn reissue(&self, role: &str, template: &str) {
        let names = "dns_name = localhost\nip_address = 127.0.0.1\nip_address = ::1";
        let more = if role == "server" { &format!("encryption_key\n{names}") } else { "" };
        self.issue(role, &format!("tls_www_{role}\nsigning_key\n{more}\n{template}"));
    }

    /// Gives `role` a new key, and a certificate that is valid from the start of the year
    /// `first` to the start of the year `last`.
    pub fn reissue_for_years(&self, role: &str, [first, last]: [u32; 2]) {
        let date = |key, year| format!("{key}_date = \"{year}-01-01 00:00:00 UTC\"\n");
        self.reissue(role, &(date("activation", first) + &date("expiration", last)));
    }

    /// Adds `ca-crl.pem`, which revokes the certificate of `role`.
    pub fn revoke(&self, role: &str) {
        fs::write(self.path().join("template"), "crl_next_update = 30\ncrl_number = 1\n").unwrap();
        self.certtool(&format!(
            "--generate-crl {AUTHORITY} --load-certificate {role}-cert.pem --template template \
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
