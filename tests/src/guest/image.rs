//! Disk images, as the host sees them.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// A sparse raw image file that backs one of the guest's disks.
#[derive(Debug, Clone)]
pub struct Image {
    name: String,
    path: PathBuf,
    /// The value of the drive's `file` option.
    source: String,
}

impl Image {
    pub(super) fn create(directory: &Path, name: &str, size_bytes: u64) -> Self {
        let path = directory.join(name);
        let file = File::create_new(&path).expect("cannot create the image");
        file.set_len(size_bytes).expect("cannot size the image");
        Self { name: name.to_owned(), path, source: name.to_owned() }
    }

    /// Makes every request that touches one of these 512-byte sectors fail with a media error.
    #[must_use]
    pub fn with_bad_sectors(mut self, sectors: &[u64]) -> Self {
        let mut rules = String::new();
        for sector in sectors {
            for event in ["read_aio", "write_aio"] {
                rules += &format!(
                    "[inject-error]\nevent = \"{event}\"\nerrno = \"5\"\nsector = \"{sector}\"\n"
                );
            }
        }
        let rules_path = self.path.with_extension("faults");
        std::fs::write(&rules_path, rules).expect("cannot write the fault rules");
        self.source = format!("blkdebug:{}:{}", rules_path.display(), self.name);
        self
    }

    /// The file's name, which is also the id of its drive in QEMU.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The file's path on the host.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads from the file.
    pub fn read(&self, offset_bytes: u64, length_bytes: usize) -> Vec<u8> {
        let mut data = vec![0; length_bytes];
        File::open(&self.path)
            .and_then(|file| file.read_exact_at(&mut data, offset_bytes))
            .expect("cannot read the image");
        data
    }

    /// Writes to the file.
    pub fn write(&self, offset_bytes: u64, data: &[u8]) {
        File::options()
            .write(true)
            .open(&self.path)
            .and_then(|file| file.write_all_at(data, offset_bytes))
            .expect("cannot write the image");
    }

    /// The disk space allocated to the file, which excludes its holes.
    pub fn allocated_bytes(&self) -> u64 {
        self.path.metadata().expect("the image is gone").blocks() * 512
    }

    pub(super) fn drive_options(&self) -> String {
        // The images are thrown away, so a flush need not wait for the host's disk.
        format!(
            "if=none,id={},format=raw,file={},discard=unmap,cache.no-flush=on,\
             rerror=report,werror=report",
            self.name, self.source
        )
    }
}
