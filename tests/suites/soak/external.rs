//! The backends that talk to third-party servers: nbdkit, qemu-storage-daemon and Ceph.

use blkring::Device;
use blkring_tests::ceph::{Ceph, Daemons};
use blkring_tests::nbd::{Listen, Server};
use blkring_tests::programs::output_of;
use blkring_tests::virtio_model::Daemon;
use tempfile::NamedTempFile;

use crate::in_process::image;
use crate::load::{BAD_SECTOR, DISK_BYTES};
use crate::{Soaks, Target, guest, soak};

pub(crate) const SOAKS: Soaks = &[
    ("nbd", || soak(Nbd::new())),
    ("vhost-user", || soak(VhostUser { daemon: None, image: image() })),
    ("rbd", || soak(Rbd::new())),
    ("guest", guest::boot),
];

/// An nbdkit that fails 2% of requests, and is killed and restarted while the client reconnects.
struct Nbd(Server, NamedTempFile);

impl Nbd {
    fn new() -> Self {
        let image = image();
        Self(Server::activate(Listen::Unix, "nbdkit", &Self::arguments(&image)), image)
    }

    fn arguments(image: &NamedTempFile) -> [&str; 5] {
        let path = image.path().to_str().unwrap();
        ["--log=null", "--filter=error", "file", path, "error-rate=2%"]
    }
}

impl Target for Nbd {
    fn open(&mut self) -> Device {
        self.0.uri_with("nbd", "", &["reconnect=on"]).open()
    }

    fn inject_fault(&mut self, _: &Device, round: usize) {
        if round % 8 == 1 {
            self.0.restart("nbdkit", &Self::arguments(&self.1));
        }
    }
}

/// The `--blockdev` options with which qemu-storage-daemon serves `image` with an unreadable
/// sector.
pub(crate) fn blockdev_with_bad_sector(image: &NamedTempFile) -> String {
    format!(
        "raw,file.driver=blkdebug,file.image.driver=file,file.image.filename={},\
         file.inject-error.0.event=read_aio,file.inject-error.0.sector={BAD_SECTOR}",
        image.path().display()
    )
}

/// A qemu-storage-daemon that has a bad sector, and is killed.
struct VhostUser {
    daemon: Option<Daemon>,
    image: NamedTempFile,
}

impl Target for VhostUser {
    fn open(&mut self) -> Device {
        let start = || Daemon::with_blockdev(&blockdev_with_bad_sector(&self.image), "");
        self.daemon.get_or_insert_with(start).uri("").open()
    }

    fn crash(&mut self) {
        self.daemon = None;
    }
}

/// An RBD image whose OSD is marked down at times, so that requests are delayed and resent.
struct Rbd(Ceph);

impl Rbd {
    fn new() -> Self {
        let this = Self(Ceph::start(Daemons::default()));
        blkring::volume::open(this.uri("test")).unwrap().create("soak", DISK_BYTES).unwrap();
        this
    }

    fn uri(&self, path: &str) -> String {
        format!("rbd:{path}?conf={}&timeout=120", self.0.conf().display())
    }
}

impl Target for Rbd {
    fn open(&mut self) -> Device {
        self.uri("test/soak").open()
    }

    fn inject_fault(&mut self, _: &Device, round: usize) {
        // Recovery takes seconds, and an OSD exits if it is marked down more than five times in ten
        // minutes, so this is rare.
        if round == 21 || round == 101 {
            output_of(self.0.tool("ceph").args(["osd", "down", "0"]));
        }
    }
}
