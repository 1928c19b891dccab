//! RADOS objects on a real cluster, cross-checked with Ceph's own tools.

mod cluster;
mod config;
mod config_files;
mod example;
mod locks;
mod maps;
mod objects;
mod outage;
mod queue;
mod snapshots;
mod watching;

use std::ffi::OsStr;
use std::io::Write;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use blkring::ceph::{Object, Pool};
use blkring_tests::ceph::Ceph;
use blkring_tests::conformance::eventually;
use blkring_tests::management::assert_refused;
use blkring_tests::programs::output_of;
use rustix::event::{PollFd, PollFlags, poll};

/// The pool or namespace that holds one test's objects, with access through both blkring and the
/// `rados` tool.
struct Fixture {
    pool: Pool,
    /// The options that select this pool and namespace for `rados`.
    options: Vec<String>,
}

impl Fixture {
    /// A namespace of the shared pool.
    fn namespace(name: &str) -> Self {
        let mut pool = Ceph::shared().connect().pool("test").unwrap();
        pool.set_namespace(name).unwrap();
        Self { pool, options: vec!["--pool=test".into(), format!("--namespace={name}")] }
    }

    /// A new pool.
    fn pool(name: &str) -> Self {
        Self { pool: Ceph::shared().create_pool(name), options: vec![format!("--pool={name}")] }
    }

    fn object(&self, name: &str) -> Object<'_> {
        self.pool.object(name).unwrap()
    }

    /// Runs `rados`, and returns its output.
    #[track_caller]
    fn rados(&self, arguments: &[impl AsRef<OsStr>]) -> String {
        output_of(Ceph::shared().tool("rados").args(&self.options).args(arguments))
    }

    /// Reads an object with `rados get`.
    #[track_caller]
    fn get(&self, name: &str) -> Vec<u8> {
        let file = tempfile::NamedTempFile::new().unwrap();
        self.rados(&["get", name, file.path().to_str().unwrap()]);
        std::fs::read(file).unwrap()
    }

    /// Writes an object with `rados put`.
    #[track_caller]
    fn put(&self, name: impl AsRef<OsStr>, data: &[u8]) {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(data).unwrap();
        self.rados(&["put".as_ref(), name.as_ref(), file.path().as_os_str()]);
    }
}

/// Reads a whole object through blkring.
#[track_caller]
fn contents(object: &Object<'_>) -> Vec<u8> {
    let mut data = vec![0; object.stat().unwrap().size as usize];
    assert_eq!(object.read(0, &mut data).unwrap(), data.len());
    data
}

fn is_readable(fd: BorrowedFd<'_>, timeout: Duration) -> bool {
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&timeout.try_into().unwrap())).unwrap() == 1
}
