//! The destination of a copy. A file that the copy creates appears only once it is complete.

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

/// Until it is committed, a new file's length is padded to a multiple of this, so that direct I/O
/// can write its last block.
const PADDING_BYTES: u64 = 4096;
/// The permissions of a new file, before the umask is applied.
const FILE_MODE: u32 = 0o666;

pub(super) struct Destination {
    /// Dropped first, so that a file is emptied again while it is still claimed.
    pending: Option<PendingFile>,
    pub(super) device: Device,
    /// A second descriptor for `fadvise`, if the destination is a file or a block device.
    file: Option<File>,
}

/// A file that had no contents before the copy, and is removed or emptied unless it is committed.
struct PendingFile {
    file: File,
    path: PathBuf,
    len: u64,
    /// `None` once it is committed.
    origin: Option<Origin>,
}

enum Origin {
    /// Created with `O_TMPFILE`, so nothing is left behind even if the process is killed.
    Anonymous,
    /// Created under a temporary name, because `O_TMPFILE` cannot be used.
    Temporary(TempPath),
    /// The file already existed, and was empty.
    Empty,
}

impl Destination {
    /// Claims and opens the device. A missing or empty file is first given a length of `len` bytes.
    pub(super) fn open(uri: &Uri, len: u64, force: bool) -> Result<Self> {
        let may_create = uri.scheme() == "file" && !uri.read_only()?;
        // A file that another program has just created is empty too, so the claim comes first.
        let is_new = may_create && is_missing(uri.path());
        let uri = &if is_new { uri.clone() } else { devices::claim(uri, force)? };
        let create = || -> Result<_> {
            uri.check_creatable()?;
            Ok(PendingFile::new(uri.path(), is_new, len)?)
        };
        let pending =
            if may_create { create().context(format_args!("cannot create {uri}"))? } else { None };
        let device = match &pending {
            Some(pending) if is_new => {
                uri.clone().with_fd(pending.file.try_clone()?.into()).open()?
            }
            // Whatever claim is possible has been taken.
            _ => devices::open_for_writing(uri, true)?,
        };
        let file = match &pending {
            Some(pending) => pending.file.try_clone().ok(),
            None => (uri.scheme() == "file").then(|| File::open(uri.path()).ok()).flatten(),
        };
        Ok(Self { pending, device, file })
    }

    /// Starts write-back of the dirty pages, so that the disk is busy during the copy and not only
    /// in the final flush. Also drops the clean pages, so that a large copy does not fill the page
    /// cache.
    pub(super) fn write_behind(&self) {
        if let Some(file) = &self.file {
            // The copy is correct without it, so a failure is ignored.
            let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
        }
    }

    /// Whether the destination is known to read as zeros.
    pub(super) fn is_zeroed(&self) -> bool {
        self.pending.is_some()
    }

    pub(super) fn commit(self) -> io::Result<()> {
        self.pending.map_or(Ok(()), PendingFile::commit)
    }
}

fn is_missing(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The path through which `linkat` can give an `O_TMPFILE` file a name.
fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

impl PendingFile {
    /// Returns `None` unless the file is new or empty.
    fn new(path: &Path, is_new: bool, len: u64) -> io::Result<Option<Self>> {
        let (file, origin) = if is_new {
            if path.as_os_str().as_bytes().ends_with(b"/") {
                return Err(rustix::io::Errno::NOENT.into());
            }
            Self::create_in(directory_of(path))?
        } else if path.metadata().is_ok_and(|file| file.is_file() && file.len() == 0) {
            (File::options().read(true).write(true).open(path)?, Origin::Empty)
        } else {
            return Ok(None);
        };
        let pending = Self { file, path: path.into(), len, origin: Some(origin) };
        pending.file.set_len(len.next_multiple_of(PADDING_BYTES))?;
        Ok(Some(pending))
    }

    fn create_in(directory: &Path) -> io::Result<(File, Origin)> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        match rustix::fs::open(directory, flags, Mode::from(FILE_MODE)).map(File::from) {
            Ok(file) if descriptor_path(&file).exists() => return Ok((file, Origin::Anonymous)),
            // /proc is not mounted, or the file system or the kernel lacks `O_TMPFILE`.
            Ok(_) | Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::ISDIR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let mut builder = tempfile::Builder::new();
        builder.prefix(".blkring-").permissions(Permissions::from_mode(FILE_MODE));
        let (file, name) = builder.tempfile_in(directory)?.into_parts();
        Ok((file, Origin::Temporary(name)))
    }

    fn commit(mut self) -> io::Result<()> {
        if !self.len.is_multiple_of(PADDING_BYTES) {
            self.file.set_len(self.len)?;
            self.file.sync_all()?;
        }
        match self.origin.take() {
            Some(Origin::Anonymous) => {
                let name = descriptor_path(&self.file);
                rustix::fs::linkat(CWD, name, CWD, &self.path, AtFlags::SYMLINK_FOLLOW)?;
            }
            Some(Origin::Temporary(name)) => name.persist_noclobber(&self.path)?,
            _ => return Ok(()),
        }
        // A name that is not durable is removed, so that a failed copy leaves nothing.
        self.sync_name().inspect_err(|_| _ = std::fs::remove_file(&self.path))
    }

    /// Makes the file's new link count and its directory entry durable.
    fn sync_name(&self) -> io::Result<()> {
        self.file.sync_all()?;
        match File::open(directory_of(&self.path)) {
            Ok(directory) => directory.sync_all(),
            // The directory may be writable but not readable.
            Err(_) => Ok(rustix::fs::syncfs(&self.file)?),
        }
    }
}

impl Drop for PendingFile {
    fn drop(&mut self) {
        if matches!(self.origin, Some(Origin::Empty)) {
            // Ignore a failure, because the error that aborted the copy is the one to report.
            let _ = self.file.set_len(0);
        }
    }
}
