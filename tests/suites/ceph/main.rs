//! RADOS objects on a real cluster, cross-checked with Ceph's own tools.

mod cluster;
mod config;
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

/// Where one test keeps its objects, as we and as the `rados` tool reach it.
struct Place {
    pool: Pool,
    /// What leads the tool there.
    options: Vec<String>,
}

impl Place {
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

    /// Runs the tool, and returns what it printed.
    #[track_caller]
    fn rados(&self, arguments: &[impl AsRef<OsStr>]) -> String {
        output_of(Ceph::shared().tool("rados").args(&self.options).args(arguments))
    }

    /// An object's data, according to the tool.
    #[track_caller]
    fn get(&self, name: &str) -> Vec<u8> {
        let file = tempfile::NamedTempFile::new().unwrap();
        self.rados(&["get", name, file.path().to_str().unwrap()]);
        std::fs::read(file).unwrap()
    }

    /// Has the tool write an object.
    #[track_caller]
    fn put(&self, name: impl AsRef<OsStr>, data: &[u8]) {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(data).unwrap();
        self.rados(&["put".as_ref(), name.as_ref(), file.path().as_os_str()]);
    }
}

/// All of an object's data, according to us.
#[track_caller]
fn contents(object: &Object<'_>) -> Vec<u8> {
    let mut data = vec![0; object.stat().unwrap().size as usize];
    assert_eq!(object.read(0, &mut data).unwrap(), data.len());
    data
}

fn is_readable(fd: BorrowedFd<'_>, timeout: Duration) -> bool {
    poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&timeout.try_into().unwrap())).unwrap() == 1
}
