//! The destination of a copy. A file that the copy makes appears whole or not at all.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use blkring::{Context, Device, Result, Uri};
use rustix::fs::{Advice, AtFlags, CWD, Mode, OFlags};
use tempfile::TempPath;

use crate::devices;

/// Until it is kept, a file is a multiple of this, so that direct I/O can write its last bytes.
const PADDING_BYTES: u64 = 4096;
/// Before the umask.
const FILE_MODE: u32 = 0o666;

pub(super) struct Destination {
    pub(super) device: Device,
    draft: Option<Draft>,
    /// The same file, if the device is one.
    file: Option<File>,
}

/// A file that had no contents before the copy, and is undone unless it is kept.
struct Draft {
    file: File,
    path: PathBuf,
    len: u64,
    /// `None` once it is kept.
    origin: Option<Origin>,
}

enum Origin {
    /// It has no name yet, so not even a kill leaves it behind.
    Nameless,
    /// It has a temporary name, on a file system without nameless files.
    Temporary(TempPath),
    /// It was there, and empty.
    Empty,
}

impl Destination {
    /// Opens the device, or makes a missing or empty file `len` bytes long.
    pub(super) fn open(uri: &Uri, len: u64, force: bool) -> Result<Self> {
        let draft = match uri.scheme() {
            "file" if !uri.read_only()? => {
                Draft::new(uri.path(), len).context(format_args!("cannot create {uri}"))?
            }
            _ => None,
        };
        let device = match &draft {
            Some(draft) => uri.clone().with_fd(draft.file.try_clone()?.into()).open()?,
            None if force => devices::open_writable(uri)?,
            None => devices::open_unused(uri)?,
        };
        let file = match &draft {
            Some(draft) => draft.file.try_clone().ok(),
            None => (uri.scheme() == "file").then(|| File::open(uri.path()).ok()).flatten(),
        };
        Ok(Self { device, draft, file })
    }

    /// Has the kernel start on the dirty pages, so that the disk works during the copy and not only
    /// in its flush, and drop the clean ones, so that a large copy does not take over the cache.
    pub(super) fn write_behind(&self) {
        if let Some(file) = &self.file {
            // It is only advice.
            let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
        }
    }

    /// Whether it is known to read as zeros.
    pub(super) fn is_blank(&self) -> bool {
        self.draft.is_some()
    }

    pub(super) fn keep(self) -> io::Result<()> {
        drop(self.device);
        self.draft.map_or(Ok(()), Draft::keep)
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The name by which a nameless file can be linked.
fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl Draft {
    fn new(path: &Path, len: u64) -> io::Result<Option<Self>> {
        let is_missing = |error: io::Error| error.kind() == io::ErrorKind::NotFound;
        let (file, origin) = if path.symlink_metadata().is_err_and(is_missing) {
            if path.as_os_str().as_bytes().ends_with(b"/") {
                return Err(rustix::io::Errno::NOENT.into());
            }
            Self::create_in(directory_of(path))?
        } else if path.metadata().is_ok_and(|file| file.is_file() && file.len() == 0) {
            (File::options().read(true).write(true).open(path)?, Origin::Empty)
        } else {
            return Ok(None);
        };
        let draft = Self { file, path: path.into(), len, origin: Some(origin) };
        draft.file.set_len(len.next_multiple_of(PADDING_BYTES))?;
        Ok(Some(draft))
    }

    fn create_in(directory: &Path) -> io::Result<(File, Origin)> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        match rustix::fs::open(directory, flags, Mode::from(FILE_MODE)).map(File::from) {
            Ok(file) if descriptor_path(&file).exists() => return Ok((file, Origin::Nameless)),
            // How file systems and kernels without nameless files answer.
            Ok(_) | Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::ISDIR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let mut builder = tempfile::Builder::new();
        builder.prefix(".blkring-").permissions(Permissions::from_mode(FILE_MODE));
        let (file, name) = builder.tempfile_in(directory)?.into_parts();
        Ok((file, Origin::Temporary(name)))
    }

    fn keep(mut self) -> io::Result<()> {
        if !self.len.is_multiple_of(PADDING_BYTES) {
            self.file.set_len(self.len)?;
            self.file.sync_all()?;
        }
        match self.origin.take() {
            Some(Origin::Nameless) => {
                let name = descriptor_path(&self.file);
                rustix::fs::linkat(CWD, name, CWD, &self.path, AtFlags::SYMLINK_FOLLOW)?;
            }
            Some(Origin::Temporary(name)) => name.persist_noclobber(&self.path)?,
            _ => return Ok(()),
        }
        // A directory may be writable and yet not readable.
        File::open(directory_of(&self.path)).map_or(Ok(()), |directory| directory.sync_all())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if matches!(self.origin, Some(Origin::Empty)) {
            // The error that led here is the one to report.
            let _ = self.file.set_len(0);
        }
    }
}
