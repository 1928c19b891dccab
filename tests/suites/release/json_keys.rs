//! The keys that each command prints with `--json`, and the types of their values.

use std::fs;
use std::path::Path;
use std::process::Command;

use blkring::server::{Config, Server};
use blkring_tests::nvme_model::{self, Model};
use blkring_tests::programs::{blkring, output_of};
use serde_json::Value;

use crate::listing::Listing;

/// Hides the machine's sysfs behind the directory `sys`, then runs its arguments.
const WITH_FAKE_SYSFS: &str = r#"mount --bind sys /sys && exec "$@""#;

/// Runs commands in a temporary directory, and lists the keys that they print.
struct Collector {
    directory: tempfile::TempDir,
    listing: Listing,
}

#[test]
#[ignore = "needs a mount namespace; run tests/run"]
fn released_json_keys_are_printed() {
    let mut collector =
        Collector { directory: tempfile::tempdir().unwrap(), listing: Listing::default() };
    collector.add("bench", "bench null: --count 100");
    collector.add("zone report", "zone report mem:?size=2M&zone-size=1M");
    collector.add_pool_commands();
    collector.add_info();
    collector.add_pci_commands();
    collector.listing.check("json-keys");
}

impl Collector {
    fn add_pool_commands(&mut self) {
        for line in [
            "pool format pool --size 16M",
            "volume create pool landmark 1M",
            "snapshot create pool landmark first",
            "volume clone pool landmark@first clone",
        ] {
            output_of(Command::new(blkring()).args(line.split(' ')).current_dir(self.path()));
        }
        self.add("pool info", "pool info pool");
        self.add("volume list", "volume list pool");
        self.add("snapshot list", "snapshot list pool landmark");
        self.add("info of a volume", "info volume:landmark?pool=pool");

        // Corrupting a volume's name gives `pool check` some damage to report.
        let mut bytes = fs::read(self.path().join("pool")).unwrap();
        for offset in 0..bytes.len() {
            if bytes[offset..].starts_with(b"landmark") {
                bytes[offset] ^= 1;
            }
        }
        fs::write(self.path().join("pool"), bytes).unwrap();
        self.add("pool check", "pool check pool");
    }

    /// Each backend adds properties of its own to the output of `info`.
    fn add_info(&mut self) {
        self.add("info of a zoned device", "info mem:?size=2M&zone-size=1M");
        fs::write(self.path().join("file"), [0; 4096]).unwrap();
        self.add("info of a file", "info file?io-uring=off");

        let nvme = nvme_model::Server::start(&Model::new(nvme_model::Config::default()));
        self.add("info of NVMe", &format!("info {}", nvme.uri()));

        let mut config = Config::default();
        config.socket = Some(self.path().join("server.sock"));
        config.vhost_user = Some(self.path().to_owned());
        let server = Server::device(blkring::open("mem:?size=1M").unwrap(), &config).unwrap();
        self.add("info of NBD", "info nbd+unix:///?socket=server.sock");
        self.add("info of virtio", "info vhost-user:disk.sock");
        server.stop().unwrap();
    }

    /// Runs `list` and `doctor` on a fake sysfs with one NVMe controller, so that their output
    /// does not depend on the machine.
    fn add_pci_commands(&mut self) {
        let device = self.path().join("sys/bus/pci/devices/0000:01:00.0");
        fs::create_dir_all(&device).unwrap();
        for (name, value) in
            [("vendor", "0x1b36"), ("device", "0x0010"), ("class", "0x010802"), ("numa_node", "0")]
        {
            fs::write(device.join(name), value).unwrap();
        }
        for name in ["list", "doctor"] {
            let mut command = Command::new("unshare");
            command.args(["-rm", "sh", "-c", WITH_FAKE_SYSFS, "sh"]).arg(blkring()).arg(name);
            self.add_output(name, &mut command);
        }
    }

    fn path(&self) -> &Path {
        self.directory.path()
    }

    fn add(&mut self, name: &str, arguments: &str) {
        self.add_output(name, Command::new(blkring()).args(arguments.split(' ')));
    }

    /// Ignores the exit status, because `doctor` and `pool check` print JSON and then fail.
    fn add_output(&mut self, name: &str, command: &mut Command) {
        let output = command.arg("--json").current_dir(self.path()).output().unwrap();
        let value = serde_json::from_slice(&output.stdout).unwrap_or_else(|error| {
            panic!("{command:?}: {error}: {}", String::from_utf8_lossy(&output.stderr))
        });
        add_value(&mut self.listing, &format!("{name} $"), &value);
    }
}

/// Lists `value` and everything in it under `path`, a JSONPath expression.
fn add_value(listing: &mut Listing, path: &str, value: &Value) {
    let kind = match value {
        // The key must stay, and may gain a value of any type.
        Value::Null => return listing.add_at_least(path, "holds", &[""; 0]),
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(elements) => {
            elements.iter().for_each(|element| add_value(listing, &format!("{path}[*]"), element));
            "array"
        }
        Value::Object(members) => {
            members.iter().for_each(|(key, it)| add_value(listing, &format!("{path}.{key}"), it));
            "object"
        }
    };
    listing.add_at_least(path, "holds", &[kind]);
}
