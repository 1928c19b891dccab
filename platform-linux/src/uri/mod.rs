//! The syntax of the URIs that name devices and pools. The registry knows the schemes.

mod syntax;
mod values;

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use syntax::{Grammar, is_scheme_name};
pub use values::{parse_duration, parse_size};

use crate::{Context, Error, ErrorKind, Result};

/// How long a request may take unless the URI's `timeout` key says otherwise.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

const READ_ONLY: &str = "read-only";
const EXCLUSIVE: &str = "exclusive";
/// The keys that every scheme takes.
const COMMON_KEYS: [&str; 2] = [READ_ONLY, EXCLUSIVE];

/// The descriptors that hold a claim on storage. It ends when the last clone is dropped.
pub(crate) type Claim = Arc<[OwnedFd]>;

/// The candidate with the smallest edit distance from `word`, and that distance.
fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> (&'a str, usize) {
    let distance = |candidate: &str| match candidate.starts_with(word) {
        true if word.len() >= 3 => 1,
        _ => strsim::damerau_levenshtein(word, candidate),
    };
    candidates
        .map(|name| (name, distance(name)))
        .min_by_key(|(_, edits)| *edits)
        .unwrap_or_default()
}

/// A path, or `SCHEME:WHAT?KEY=VALUE&KEY=VALUE`. docs/backends.md lists the schemes and keys.
///
/// [`open`](crate::open) is enough for most programs. This type adds keys without quoting:
///
/// ```
/// let device = blkring::Uri::parse("mem:")?.with("size", "1M").with("read-only", "on").open()?;
/// assert!(device.limits().read_only);
/// # Ok::<(), blkring::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Uri {
    scheme: String,
    body: Vec<u8>,
    path: PathBuf,
    pairs: Vec<(String, OsString)>,
    fd: Option<Arc<OwnedFd>>,
    claim: Option<Claim>,
}

impl Uri {
    /// A URI of `scheme` for a path or an address, which is taken as it is.
    pub fn new(scheme: &str, path: impl AsRef<OsStr>) -> Self {
        Self::from_parts(
            scheme,
            path.as_ref().as_bytes().to_vec(),
            path.as_ref().into(),
            Vec::new(),
        )
    }

    /// A URI for an open descriptor, with the scheme `file`, `nvme-uring`, `vhost-vdpa` or
    /// `vhost-user`.
    pub fn from_fd(scheme: &str, fd: OwnedFd) -> Self {
        Self::new(scheme, "the descriptor").with_fd(fd)
    }

    /// Uses `fd` in place of the path, which then only names the device in messages.
    #[must_use]
    pub fn with_fd(self, fd: OwnedFd) -> Self {
        Self { fd: Some(Arc::new(fd)), ..self }
    }

    fn from_parts(
        scheme: &str,
        body: Vec<u8>,
        path: OsString,
        pairs: Vec<(String, OsString)>,
    ) -> Self {
        Self { scheme: scheme.to_owned(), body, path: path.into(), pairs, fd: None, claim: None }
    }

    /// Sets a key.
    #[must_use]
    pub fn with(mut self, key: &str, value: impl AsRef<OsStr>) -> Self {
        self.pairs.push((key.to_owned(), value.as_ref().into()));
        self
    }

    /// The scheme, which is `file` for a plain path.
    pub fn scheme(&self) -> &str {
        &self.scheme
    }

    /// The part between the scheme and the keys, with `%` escapes decoded.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The last value given for `key`.
    pub fn get(&self, key: &str) -> Option<&OsStr> {
        self.get_all(key).last()
    }

    /// Every value given for `key`, in order.
    pub fn get_all<'a>(&'a self, key: &str) -> impl Iterator<Item = &'a OsStr> {
        self.pairs.iter().filter(move |(name, _)| name == key).map(|(_, value)| &**value)
    }

    /// Whether `read-only` is on.
    ///
    /// # Errors
    /// If its value is neither on nor off.
    pub fn read_only(&self) -> Result<bool> {
        Ok(self.switch(READ_ONLY)?.unwrap_or(false))
    }
}

/// For backends, and for the fuzzer.
#[doc(hidden)]
#[allow(dead_code, reason = "each build has only some of the backends that use these")]
impl Uri {
    /// Refuses any key but `keys`, `read-only` and `exclusive`.
    pub fn check_keys(&self, keys: &[&str]) -> Result<()> {
        let known = || keys.iter().copied().chain(COMMON_KEYS);
        match self.pairs.iter().find(|(key, _)| !known().any(|name| name == key)) {
            None => Ok(()),
            Some((key, _)) => {
                let message =
                    format!("unknown key {key:?}; the nearest is {:?}", nearest(key, known()).0);
                let error = Error::new(ErrorKind::InvalidInput, message);
                Err(match ["pool", "device"].iter().find(|key| keys.contains(key)) {
                    Some(key) => error.hint(format_args!(
                        "in the {key}'s own URI, write ? before a key and %26 for &"
                    )),
                    None => error,
                })
            }
        }
    }

    /// Like [`path`](Self::path), with no escape decoded.
    pub(crate) fn body(&self) -> &[u8] {
        &self.body
    }

    /// A duplicate of the descriptor given to [`from_fd`](Self::from_fd).
    pub(crate) fn fd(&self) -> Result<Option<OwnedFd>> {
        Ok(self.fd.as_deref().map(OwnedFd::try_clone).transpose()?)
    }

    /// The same scheme and keys with another path.
    pub(crate) fn with_path(self, path: impl AsRef<OsStr>) -> Self {
        Self { pairs: self.pairs, ..Self::new(&self.scheme, path) }
    }

    /// Whether a descriptor stands in for the path.
    pub(crate) fn has_fd(&self) -> bool {
        self.fd.is_some()
    }

    /// The number of that descriptor.
    pub(crate) fn raw_fd(&self) -> Option<RawFd> {
        self.fd.as_deref().map(OwnedFd::as_raw_fd)
    }

    /// The value of `exclusive`.
    pub fn exclusive(&self) -> Result<Option<bool>> {
        self.switch(EXCLUSIVE)
    }

    /// Records that the storage has been claimed, and keeps the claim's descriptors open.
    pub(crate) fn with_claim(self, descriptors: Vec<OwnedFd>) -> Self {
        Self { claim: Some(descriptors.into()), ..self }
    }

    /// The claim that this URI holds, if any.
    pub(crate) fn held_claim(&self) -> Option<&Claim> {
        self.claim.as_ref()
    }

    /// Refuses a missing path in /dev. It names a device that is absent, and a file created there
    /// would be in memory, and would hide the device when it appears.
    pub fn check_creatable(&self) -> Result<()> {
        let is_in_dev = || {
            let directory = path::absolute(&self.path).ok()?.parent()?.canonicalize().ok()?;
            let device_of = |path: &Path| Some(path.metadata().ok()?.dev());
            // Other file systems, such as hugetlbfs, are mounted below /dev.
            let is_devfs = device_of(&directory)? == device_of("/dev".as_ref())?;
            Some(is_devfs && directory.starts_with("/dev") && !directory.starts_with("/dev/shm"))
        };
        if self.scheme == "file" && !self.path.exists() && is_in_dev() == Some(true) {
            let message = "there is no such device, and a file is never created in /dev";
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(())
    }

    /// The value of `key`, read by `parse`.
    pub fn value<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(|value| parse(&value.to_string_lossy())).transpose().context(key)
    }

    /// The value of `key` as a size or a count that fits `T`.
    pub(crate) fn number<T: TryFrom<u64>>(&self, key: &str) -> Result<Option<T>> {
        self.value(key, |text| {
            let too_large =
                |_| Error::new(ErrorKind::InvalidInput, format_args!("{text} is too large"));
            parse_size(text)?.try_into().map_err(too_large)
        })
    }

    /// The value of `key` as on or off.
    pub fn switch(&self, key: &str) -> Result<Option<bool>> {
        self.value(key, values::parse_switch)
    }

    /// The value of `timeout`.
    pub fn timeout(&self) -> Result<Duration> {
        match self.value("timeout", parse_duration)? {
            Some(Duration::ZERO) => {
                Err(Error::new(ErrorKind::InvalidInput, "timeout: it cannot be zero"))
            }
            timeout => Ok(timeout.unwrap_or(DEFAULT_TIMEOUT)),
        }
    }
}

/// The URI for people to read, on one line.
impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text =
            if self.scheme == "file" { String::new() } else { format!("{}:", self.scheme) };
        text += &self.path.to_string_lossy();
        // `read-only` is left out, because callers add it, and an error should name the device as
        // the user typed it.
        let pairs = self.pairs.iter().filter(|(key, _)| key != READ_ONLY);
        for (index, (key, value)) in pairs.enumerate() {
            text += &format!("{}{key}={}", if index == 0 { '?' } else { '&' }, value.display());
        }
        text.chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => write!(f, "{c}"),
        })
    }
}
