//! RBD on a real cluster: as a device, as a pool of volumes, and through the command line, the
//! server and the C libraries.

mod bad_input;
mod extents;
mod failures;
mod images;
mod namespaces;
mod pools;
mod programs;
mod refusals;

use std::process::Command;
use std::sync::Arc;

use blkring::volume::{self, Access, Pool};
use blkring::{Device, ErrorKind, Request};
use blkring_tests::ceph::Ceph;
use blkring_tests::conformance::{self, eventually, pattern};
use blkring_tests::management::{self, assert_holds, assert_refused, new_volume, open, put};
use blkring_tests::programs::{Process, output_of};
use serde_json::Value;

const MIB: u64 = 1 << 20;
const OBJECT_BYTES: u64 = 4 * MIB;

/// The URI of `path`, which is `POOL` or `POOL/IMAGE`.
fn uri(ceph: &Ceph, path: &str) -> String {
    format!("rbd:{path}?conf={}", ceph.conf().display())
}

/// The shared pool `test`, in which each test uses different image names.
fn common_pool() -> Arc<dyn Pool> {
    volume::open(uri(Ceph::shared(), "test")).unwrap()
}

/// Makes a pool for one test, and returns its URI.
fn private_pool(name: &str) -> String {
    Ceph::shared().create_pool(name);
    uri(Ceph::shared(), name)
}

/// Runs one of Ceph's tools, with arguments that have no spaces.
#[track_caller]
fn tool(ceph: &Ceph, line: &str) -> String {
    let (program, arguments) = line.split_once(' ').unwrap();
    output_of(ceph.tool(program).args(arguments.split(' ')))
}

#[track_caller]
fn rbd(arguments: &str) -> String {
    tool(Ceph::shared(), &format!("rbd {arguments}"))
}

#[track_caller]
fn rbd_json(arguments: &str) -> Value {
    serde_json::from_str(&rbd(&format!("{arguments} --format=json"))).unwrap()
}

/// Makes a user with capabilities for the monitors and the OSDs. Returns a configuration file that
/// holds its key, and the URI keys that select both.
fn new_user(id: &str, [monitors, osds]: [&str; 2]) -> (tempfile::NamedTempFile, String) {
    let (ceph, conf) = (Ceph::shared(), tempfile::NamedTempFile::new().unwrap());
    let arguments = ["get-or-create-key", &format!("client.{id}"), "mon", monitors, "osd", osds];
    let key = output_of(ceph.tool("ceph").arg("auth").args(arguments));
    let common = std::fs::read_to_string(ceph.conf()).unwrap();
    std::fs::write(&conf, format!("{common}[client.{id}]\nkey = {}\n", key.trim())).unwrap();
    let keys = format!("id={id}&conf={}", conf.path().display());
    (conf, keys)
}

fn blkring() -> Command {
    Command::new(blkring_tests::programs::blkring())
}

/// The offset and length of each allocated extent of a device.
fn allocated_extents(device: &Device) -> Vec<(u64, u64)> {
    let (mut data, mut offset) = (Vec::new(), 0);
    for extent in device.extents(0, device.capacity()).map(Result::unwrap) {
        data.extend(extent.allocated.then_some((offset, extent.len)));
        offset += extent.len;
    }
    data
}
