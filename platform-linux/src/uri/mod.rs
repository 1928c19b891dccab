//! The names of devices.

mod syntax;
mod values;

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use values::{parse_duration, parse_size};

use crate::backend::{Context, DEFAULT_TIMEOUT, Scheme};
use crate::{Device, Error, ErrorKind, Result};

const READ_ONLY: &str = "read-only";

fn schemes() -> impl Iterator<Item = &'static Scheme> {
    crate::SCHEMES.iter().copied().flatten()
}

/// For a scheme that this build lacks, the error that names its cargo feature.
fn left_out(scheme: &str) -> Option<Error> {
    let feature = match scheme {
        "nvme-pci" | "nvme-uring" | "nvme-vfio-user" | "virtio-pci" | "vhost-user"
        | "vhost-vdpa" | "volume" | "server" => scheme,
        "nbd" | "nbd+unix" => "nbd",
        "nbds" | "nbds+unix" => "nbd-tls",
        "rbd" => "ceph",
        _ => return None,
    };
    let message = format!("the scheme {scheme:?} needs blkring's cargo feature {feature:?}");
    Some(Error::new(ErrorKind::Unsupported, message))
}

/// The candidate that is the fewest edits from `word`, and how many.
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
}

impl Uri {
    /// Reads a URI, or the path of a file or block device.
    ///
    /// # Errors
    /// If it is empty, is a `file:` URI with no path or with a host, or has an unknown scheme and
    /// is not the name of a file.
    pub fn parse(text: impl AsRef<OsStr>) -> Result<Self> {
        syntax::parse(text.as_ref().as_bytes(), false)
    }

    /// Like [`parse`](Self::parse), for what may be a file that is yet to be made.
    ///
    /// # Errors
    /// As `parse`, but for an unknown scheme only if it looks like a misspelt URI.
    pub fn parse_destination(text: impl AsRef<OsStr>) -> Result<Self> {
        syntax::parse(text.as_ref().as_bytes(), true)
    }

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
        Self { scheme: scheme.to_owned(), body, path: path.into(), pairs, fd: None }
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

    /// What stands between the scheme and the keys, with `%` escapes decoded.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The last value given for `key`.
    pub fn get(&self, key: &str) -> Option<&OsStr> {
        self.pairs.iter().rev().find(|(name, _)| name == key).map(|(_, value)| &**value)
    }

    /// Whether `read-only` is on.
    ///
    /// # Errors
    /// If its value is neither on nor off.
    pub fn read_only(&self) -> Result<bool> {
        Ok(self.switch(READ_ONLY)?.unwrap_or(false))
    }

    /// Opens the device.
    ///
    /// # Errors
    /// If a key or a value is wrong, or the device cannot be opened.
    pub fn open(&self) -> Result<Device> {
        let open = || {
            let scheme = schemes().find(|scheme| scheme.name == self.scheme);
            let unknown = || Error::new(ErrorKind::Unsupported, "there is no such scheme");
            let scheme = scheme.ok_or_else(|| left_out(&self.scheme).unwrap_or_else(unknown))?;
            self.check_keys(scheme.keys)?;
            let read_only = self.read_only()?;
            Device::from_backend((scheme.open)(self)?, read_only)
        };
        open().context(format_args!("cannot open {self}"))
    }
}

/// For backends, and for the fuzzer.
#[doc(hidden)]
#[allow(dead_code, reason = "each build has only some of the backends that use these")]
impl Uri {
    /// Refuses any key but `keys` and `read-only`.
    pub fn check_keys(&self, keys: &[&str]) -> Result<()> {
        let known = || keys.iter().copied().chain([READ_ONLY]);
        match self.pairs.iter().find(|(key, _)| !known().any(|name| name == key)) {
            None => Ok(()),
            Some((key, _)) => {
                let message =
                    format!("unknown key {key:?}; the nearest is {:?}", nearest(key, known()).0);
                let error = Error::new(ErrorKind::InvalidInput, message);
                Err(match keys.contains(&"pool") {
                    true => error.hint("in the pool's own URI, write ? before a key and %26 for &"),
                    false => error,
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
        // Left out so that an error names the device as it was typed, whoever added the key.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_optional_scheme_names_a_feature_that_exists() {
        let manifest = include_str!("../../Cargo.toml");
        for scheme in schemes().filter(|it| !["file", "mem", "null"].contains(&it.name)) {
            let message = left_out(scheme.name).expect(scheme.name).to_string();
            let feature = message.rsplit('"').nth(1).unwrap();
            assert!(manifest.contains(&format!("\n{feature} = [")), "{message}");
        }
    }
}
