//! The backends that need nothing outside the workspace.

#![allow(unsafe_code, reason = "ignores SIGXFSZ with `libc::signal`")]

use std::sync::Arc;

use blkring::Device;
use blkring::devices::{Faults, FaultyDisk, FaultyQueue};
use blkring::server::{Config, Server};
use blkring::volume::{self, Access, FormatOptions, Pool};
use blkring_drivers::nvme::spec::Status;
use blkring_tests::nvme_model::{self, Model, NamespaceConfig};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tempfile::{NamedTempFile, TempDir};

use crate::load::DISK_BYTES;
use crate::{Soaks, Target, soak};

pub(crate) const SOAKS: Soaks = &[
    ("mem", || soak(blkring::open(format!("mem:?size={DISK_BYTES}")).unwrap())),
    ("faulty disk", || soak(Faulty::new(DISK_BYTES))),
    ("file", || soak(File::new(""))),
    ("file without io_uring", || soak(File::new("?io-uring=off"))),
    ("nvme-vfio-user", || soak(Nvme::new())),
    ("volume", || soak(Volume::new(None))),
    ("server over vhost-user", || soak(Volume::new(Some("")))),
    ("server over NBD", || soak(Volume::new(Some("?transport=nbd")))),
];

/// For an in-memory backend, whose contents would be lost if it were opened again by URI.
impl Target for Device {
    fn open(&mut self) -> Device {
        Device::from_backend(self.backend().clone(), false).unwrap()
    }
}

/// A simulated disk that fails and reorders requests, and loses power.
struct Faulty(Arc<FaultyDisk<Vec<u8>>>);

impl Faulty {
    fn new(size_bytes: u64) -> Self {
        Self(Arc::new(FaultyDisk::new(vec![0; FaultyDisk::memory_for(size_bytes as usize)], 1)))
    }

    fn fail_one_in(&self, reads: u32, changes: u32) {
        let mut faults = Faults::default();
        (faults.read_errors, faults.write_errors, faults.flush_errors) = (reads, changes, changes);
        faults.delay_polls = 2;
        self.0.set_faults(faults);
    }
}

impl Target for Faulty {
    fn open(&mut self) -> Device {
        self.0.power_on();
        self.fail_one_in(0, 0);
        let disk = self.0.clone();
        Device::from_driver(move || FaultyQueue::new(disk.clone())).unwrap()
    }

    fn inject_fault(&mut self, _: &Device, _: usize) {
        self.fail_one_in(30, 30);
    }

    fn crash(&mut self) {
        self.0.cut_power();
    }
}

/// Creates a temporary file that reads as zeros.
pub(crate) fn image() -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    file.as_file().set_len(DISK_BYTES).unwrap();
    file
}

/// A file and its URI keys. In every other round, `RLIMIT_FSIZE` makes writes to its last eighth
/// fail.
struct File(NamedTempFile, &'static str);

impl File {
    fn new(keys: &'static str) -> Self {
        // SAFETY: `SIG_IGN` installs no handler, so no code runs in signal context.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        Self(image(), keys)
    }
}

impl Target for File {
    fn open(&mut self) -> Device {
        format!("{}{}", self.0.path().display(), self.1).open()
    }

    fn inject_fault(&mut self, _: &Device, round: usize) {
        let current =
            Some(if round.is_multiple_of(2) { DISK_BYTES / 8 * 7 + 1 } else { DISK_BYTES });
        setrlimit(Resource::Fsize, Rlimit { current, ..getrlimit(Resource::Fsize) }).unwrap();
    }
}

/// An NVMe controller model. Its faults are error statuses, resets, a controller fatal status, and
/// commands that do not complete until an abort or a reset.
struct Nvme(Model, nvme_model::Server);

impl Nvme {
    fn new() -> Self {
        let namespace = NamespaceConfig { blocks: DISK_BYTES / 512, ..Default::default() };
        let config = nvme_model::Config { namespaces: vec![namespace], ..Default::default() };
        let model = Model::new(config);
        let server = nvme_model::Server::start(&model);
        Self(model, server)
    }
}

impl Target for Nvme {
    fn open(&mut self) -> Device {
        self.0.assert_no_violations();
        (self.1.uri() + "?timeout=5s").open()
    }

    fn inject_fault(&mut self, device: &Device, round: usize) {
        if round.is_multiple_of(4) {
            return blkring::nvme::Controller::of(device).unwrap().reset().unwrap();
        }
        let faults = &mut self.0.lock().faults;
        // Recovery from the first two faults takes seconds, so only a long run reaches them.
        match round % 400 {
            101 | 301 => faults.fatal = true,
            201 | 397 => (faults.hold_io, faults.abort_works) = (1, round % 400 == 201),
            _ => faults.fail_next_io = Some(Status::DATA_TRANSFER_ERROR),
        }
    }
}

/// A volume whose snapshots are created and removed, on a disk that fails reads and loses power.
struct Volume {
    disk: Faulty,
    /// The query string of the `server:` URI, or `None` to use the pool without a server.
    keys: Option<&'static str>,
    pool: Option<Arc<dyn Pool>>,
    server: Option<Server>,
    directory: TempDir,
}

impl Volume {
    fn new(keys: Option<&'static str>) -> Self {
        let mut disk = Faulty::new(8 * DISK_BYTES);
        volume::format_device(&disk.open(), FormatOptions::default()).unwrap();
        volume::open_device(disk.open()).unwrap().create("v", DISK_BYTES).unwrap();
        Self { disk, keys, pool: None, server: None, directory: TempDir::new().unwrap() }
    }

    fn open_pool(&mut self) -> Arc<dyn Pool> {
        let pool = volume::open_device(self.disk.open()).unwrap();
        let Some(keys) = self.keys else { return pool };
        let (socket, mut config) = (self.directory.path().join("socket"), Config::default());
        config.socket = Some(socket.clone());
        self.server = Some(Server::pool(pool, &config).unwrap());
        volume::open(format!("server:{}{keys}", socket.display())).unwrap()
    }
}

impl Target for Volume {
    fn open(&mut self) -> Device {
        let pool = self.pool.take().unwrap_or_else(|| self.open_pool());
        self.pool.insert(pool).open("v", None, Access::ReadWrite).unwrap()
    }

    fn inject_fault(&mut self, _: &Device, round: usize) {
        self.disk.fail_one_in(30, 0);
        let pool = self.pool.as_ref().unwrap();
        if round.is_multiple_of(4) {
            match pool.snapshots("v").unwrap().first() {
                Some(snapshot) => pool.remove_snapshot("v", &snapshot.name).unwrap(),
                None => pool.create_snapshot("v", "s").unwrap(),
            }
        }
    }

    fn crash(&mut self) {
        self.disk.crash();
        (self.pool, self.server) = (None, None);
    }
}
