//! A client's configuration, before it connects.

#![allow(unsafe_code, reason = "calls librados's rados_create and rados_conf_* functions")]

use std::ffi::{CString, OsStr, OsString, c_int};
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, ptr};

use super::config_file::{ConfigFile, TemporaryLink, open_first, read_word};
use super::ffi::{c_string, ceil_units, check};
use super::session::{Session, option_error};
use super::{Cluster, keyring};
use crate::{Context, Error, ErrorKind, Result};

/// The defaults that differ from Ceph's. Any other source of configuration overrides them.
const DEFAULTS: [[&str; 2]; 7] = [
    // Slightly less than 30 s, so that connecting fails within that time.
    ["--default-client-mount-timeout", "25"],
    ["--default-rados-mon-op-timeout", "30"],
    ["--default-rados-osd-op-timeout", "30"],
    // Otherwise a missing configuration would cause a DNS lookup for monitors.
    ["--default-mon-dns-srv-name", ""],
    // The queue depth already limits requests. Reaching one of these throttles would block `poll`.
    ["--default-objecter-inflight-ops", "0"],
    ["--default-objecter-inflight-op-bytes", "0"],
    // blkring's callbacks only queue a message, so a second thread would only add wake-ups.
    ["--default-librados-thread-count", "1"],
];

/// librados parses the keyring whenever a related option changes, and a bad one aborts the process.
/// It does not while this option is `none`, which it therefore is until `connect` has checked the
/// keyring. The option is deprecated, and empty in all but very old configurations.
const AUTH_SUPPORTED: &str = "auth_supported";
const DEFAULT_AUTH_SUPPORTED: &str = "--default-auth-supported";

/// The files that librados looks for if `$CEPH_CONF` is not set.
const DEFAULT_FILES: &str = "/etc/ceph/$cluster.conf,$home/.ceph/$cluster.conf,$cluster.conf";
const DEFAULT_CLUSTER: &str = "ceph";

/// The characters that separate the paths in a list of files.
const SEPARATORS: [char; 2] = [',', ';'];

const TIMEOUTS: [&str; 3] =
    ["client_mount_timeout", "rados_mon_op_timeout", "rados_osd_op_timeout"];

/// The options that can say where the monitors are.
const MONITOR_SOURCES: [&str; 4] = ["mon_host", "mon_host_override", "monmap", "mon_dns_srv_name"];

/// The configuration of a client that is not connected yet. It starts with the options in
/// `$CEPH_ARGS`, and reads no file unless asked to.
///
/// Options from [`set`](Self::set) override arguments, and arguments override files, whatever the
/// order of the calls.
#[derive(Debug)]
pub struct Config {
    session: Session,
    /// The cluster's name, once it has one. Otherwise librados takes it from the first file's name.
    cluster: Option<String>,
    /// The value that files give for [`AUTH_SUPPORTED`], which is held back until `connect`.
    auth_supported: String,
}

/// The full name of the user `id`, which may be a full name already.
pub(super) fn user_name(id: &str) -> String {
    format!("client.{}", id.strip_prefix("client.").unwrap_or(id))
}

impl Config {
    /// A client for the user `id`. Both `"admin"` and `"client.admin"` mean `client.admin`.
    ///
    /// # Errors
    /// `Unsupported` if librados is not installed.
    pub fn new(id: &str) -> Result<Self> {
        let (user, id) = (user_name(id), id.strip_prefix("client.").unwrap_or(id));
        let id = c_string("user id", id)?;
        // SAFETY: `rados_create` stores a new cluster handle or fails, as `Session::new` requires,
        // and it copies the string.
        Self::with_defaults(None, unsafe {
            Session::new(user, |rados, raw| rados.rados_create(raw, id.as_ptr()))?
        })
    }

    /// A client with a full `name`, such as `"client.admin"`. `cluster`, usually `"ceph"`, is the
    /// cluster name from which Ceph derives its default file names.
    ///
    /// # Errors
    /// As [`new`](Self::new), or `InvalidInput` if `name` does not have the form `TYPE.ID`.
    pub fn with_name(cluster: &str, name: &str) -> Result<Self> {
        let known_cluster = Some(cluster.to_owned()).filter(|name| !name.is_empty());
        let (cluster, user) = (c_string("cluster name", cluster)?, c_string("user name", name)?);
        // SAFETY: `rados_create2` stores a new cluster handle or fails, as `Session::new` requires,
        // and it copies the strings.
        Self::with_defaults(known_cluster, unsafe {
            Session::new(name.to_owned(), |rados, raw| {
                rados.rados_create2(raw, cluster.as_ptr(), user.as_ptr(), 0)
            })?
        })
    }

    fn with_defaults(cluster: Option<String>, session: Session) -> Result<Self> {
        let mut config = Self { session, cluster, auth_supported: String::new() };
        config
            .parse_args(DEFAULTS.as_flattened().iter().chain(&[DEFAULT_AUTH_SUPPORTED, "none"]))?;
        Ok(config)
    }

    /// Reads a configuration file. It may have a byte order mark, any line endings and any
    /// indentation.
    ///
    /// # Errors
    /// The error from opening the file, such as `NotFound`, or `InvalidInput` with the number of a
    /// line that cannot be parsed.
    pub fn read_file(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let mut read = || {
            c_string("path", path.as_os_str().as_bytes())?;
            self.read_open_file(path, &File::open(path)?, &cluster_named_by(path))
        };
        read().context(format_args!("cannot read the Ceph configuration {}", path.display()))
    }

    /// Reads the first file that exists of those in `$CEPH_CONF`, or if that is not set, of
    /// `/etc/ceph/ceph.conf`, `~/.ceph/ceph.conf` and `./ceph.conf`.
    ///
    /// # Errors
    /// `NotFound` if there is none, or as [`read_file`](Self::read_file).
    pub fn read_default_file(&mut self) -> Result<()> {
        let list = env::var_os("CEPH_CONF").unwrap_or(DEFAULT_FILES.into());
        let paths = list.as_bytes().split(|&byte| SEPARATORS.contains(&byte.into()));
        let paths = paths.map(|path| self.expand(OsStr::from_bytes(path)));
        let (path, file) = open_first(paths.collect::<Result<Vec<_>>>()?)
            .ok_or(rustix::io::Errno::NOENT)
            .context("cannot read a Ceph configuration from $CEPH_CONF or /etc/ceph/ceph.conf")?;
        self.read_open_file(&path, &file, DEFAULT_CLUSTER)
            .context(format_args!("cannot read the Ceph configuration {}", path.display()))
    }

    /// Replaces Ceph's variables, such as `$cluster`, in the path of a configuration file.
    fn expand(&self, path: &OsStr) -> Result<PathBuf> {
        let cluster = self.cluster.as_deref().unwrap_or(DEFAULT_CLUSTER);
        let Some(path) = path.to_str() else { return Ok(path.into()) };
        let home = env::var("HOME").unwrap_or_default();
        let path =
            path.replace("$cluster.", &format!("{cluster}.")).replace("$home/", &(home + "/"));
        if !path.contains('$') {
            return Ok(path.into());
        }
        // For the rarer variables, ask librados, which expands them in the value of any option.
        let mut scratch = Self::with_name(cluster, &self.session.user)?;
        scratch.set("monmap", &path)?;
        Ok(scratch.get("monmap")?.into())
    }

    /// Gives librados a file, or a cleaned copy of it. `cluster` becomes the cluster's name if it
    /// has none yet.
    fn read_open_file(&mut self, path: &Path, file: &File, cluster: &str) -> Result<()> {
        let mut contents = ConfigFile::read(file)?;
        let auth_supported = contents.take(AUTH_SUPPORTED, &self.session.user);
        // Whether librados would name the cluster correctly after the file that it is given.
        let names_cluster =
            |path: &Path| self.cluster.is_some() || cluster_named_by(path) == cluster;
        if contents.is_plain && is_literal(path) && names_cluster(path) {
            self.load(path)?;
        } else {
            let copy = contents.cleaned_copy()?;
            if names_cluster(&copy.path()) {
                self.load(&copy.path())?;
            } else {
                self.load(&TemporaryLink::new(&copy.path(), &format!("{cluster}.conf"))?.path)?;
            }
        }
        self.cluster.get_or_insert_with(|| cluster.to_owned());
        if let Some(value) = auth_supported {
            self.auth_supported = value;
        }
        Ok(())
    }

    fn load(&self, path: &Path) -> Result<()> {
        let path = c_string("path", path.as_os_str().as_bytes())?;
        let Session { rados, raw, .. } = self.session;
        // SAFETY: the session keeps the cluster handle valid, and the string outlives the call.
        check(unsafe { rados.rados_conf_read_file(raw, path.as_ptr()) })?;
        Ok(())
    }

    /// Applies Ceph options such as `--mon-host 10.0.0.1` from `arguments`, and returns the other
    /// arguments.
    ///
    /// # Errors
    /// `InvalidInput` if a value is wrong or missing. Some options may have been set by then.
    pub fn parse_args(
        &mut self,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<Vec<OsString>> {
        let invalid = |text| Err(Error::new(ErrorKind::InvalidInput, text));
        let arguments =
            arguments.into_iter().map(|it| c_string("argument", it.as_ref().as_bytes()));
        let mut arguments = arguments.collect::<Result<Vec<_>>>()?;
        // librados exits the process on `--show-conf`, and if the last option lacks its value.
        if arguments.iter().any(|it| matches!(it.as_bytes(), b"--show_conf" | b"--show-conf")) {
            return invalid("--show-conf is only for Ceph's own programs".to_owned());
        }
        let last = arguments.last().cloned().unwrap_or_default();
        // Append an empty sentinel. If librados consumes it, the last option had no value.
        arguments.push(CString::default());

        let mut argv: Vec<_> = arguments.iter().map(|argument| argument.as_ptr()).collect();
        let mut remainder = vec![ptr::null(); argv.len()];
        let count = c_int::try_from(argv.len()).map_err(|_| ErrorKind::TooLarge)?;
        let Session { rados, raw, .. } = self.session;
        // SAFETY: both arrays have `count` entries, and the strings outlive the call.
        check(unsafe {
            rados.rados_conf_parse_argv_remainder(
                raw,
                count,
                argv.as_mut_ptr(),
                remainder.as_mut_ptr(),
            )
        })
        .context("cannot parse the Ceph options in the arguments")?;

        arguments.retain(|argument| remainder.contains(&argument.as_ptr()));
        if argv.last().is_some_and(|sentinel| !remainder.contains(sentinel)) {
            return invalid(format!("Ceph's option {} lacks a value", last.to_string_lossy()));
        }
        arguments.pop();
        Ok(arguments.into_iter().map(|it| OsString::from_vec(it.into_bytes())).collect())
    }

    /// Applies the whitespace-separated options in an environment variable, if it is set.
    ///
    /// # Errors
    /// As [`parse_args`](Self::parse_args).
    pub fn parse_env(&mut self, variable: &str) -> Result<()> {
        // `rados_conf_parse_env` caches the first variable that it reads, and parses that again on
        // every later call.
        let value = env::var_os(variable).unwrap_or_default();
        let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|it| !it.is_empty());
        self.parse_args(words.map(OsStr::from_bytes)).context(format_args!("${variable}"))?;
        Ok(())
    }

    /// Sets one option.
    ///
    /// # Errors
    /// `NotFound` if Ceph has no such option, and `InvalidInput` if the value is not valid for it.
    pub fn set(&mut self, option: &str, value: &str) -> Result<()> {
        let name = c_string("option", option)?;
        // The value may be a secret key, so keep it out of the error message.
        let value = CString::new(value).map_err(|_| {
            option_error(option, Error::new(ErrorKind::InvalidInput, "the value contains a NUL"))
        })?;
        // SAFETY: the session keeps the cluster handle valid, and the strings outlive the call.
        check(unsafe {
            self.session.rados.rados_conf_set(self.session.raw, name.as_ptr(), value.as_ptr())
        })
        .map_err(|error| option_error(option, error.into()))?;
        Ok(())
    }

    /// The value of one option.
    ///
    /// # Errors
    /// `NotFound` if Ceph has no such option.
    pub fn get(&self, option: &str) -> Result<String> {
        match self.session.option(option)? {
            value if option == AUTH_SUPPORTED && value == "none" => Ok(self.auth_supported.clone()),
            value => Ok(value),
        }
    }

    /// Sets how long connecting and each later operation may take, rounded up to seconds.
    /// Zero is no limit. Unless configured otherwise, each fails within 30 s.
    ///
    /// # Errors
    /// As [`set`](Self::set).
    pub fn set_timeout(&mut self, timeout: Duration) -> Result<()> {
        let seconds = ceil_units(timeout, Duration::from_secs(1)).to_string();
        TIMEOUTS.iter().try_for_each(|option| self.set(option, &seconds))
    }

    /// Connects and authenticates.
    ///
    /// # Errors
    /// `InvalidInput` if no monitor is configured or the keyring cannot be parsed,
    /// `PermissionDenied` for a wrong key, and `TimedOut` if the cluster cannot be reached.
    pub fn connect(mut self) -> Result<Cluster> {
        if MONITOR_SOURCES.iter().all(|option| self.get(option).unwrap_or_default().is_empty()) {
            return Err(Error::new(ErrorKind::InvalidInput, "no Ceph monitor is configured")
                .hint("give a configuration file that sets mon_host"));
        }
        // librados aborts the process if it has no messenger of the configured type.
        for option in ["ms_type", "ms_public_type"] {
            let value = self.get(option)?;
            let is_unset = value.is_empty() && option == "ms_public_type";
            if !(is_unset || value == "random" || value.contains("async")) {
                let error = Error::new(ErrorKind::InvalidInput, "Ceph has no such messenger");
                return Err(option_error(option, error.hint("use async+posix")));
            }
        }
        self.prepare_key_file()?;
        self.prepare_keyring()?;
        self.parse_args([DEFAULT_AUTH_SUPPORTED, &self.auth_supported.clone()])?;
        Ok(Cluster(self.session.connect()?))
    }

    /// librados takes every byte of a key file as part of the key, so pass it the key instead.
    fn prepare_key_file(&mut self) -> Result<()> {
        // librados reports a file that cannot be read, if it needs a key at all.
        if self.get("key")?.is_empty()
            && let Ok(key) = read_word(self.get("keyfile")?.as_ref())
        {
            self.set("key", &key)?;
        }
        Ok(())
    }

    /// Makes sure that librados can parse the keyring that it will find.
    fn prepare_keyring(&mut self) -> Result<()> {
        let list = self.get("keyring")?;
        let Some((path, file)) = open_first(list.split(SEPARATORS).map(PathBuf::from)) else {
            return Ok(());
        };
        let methods = match self.auth_supported.as_str() {
            "" => self.get("auth_client_required")?,
            methods => methods.to_owned(),
        };
        let copy = match keyring::prepare(&file) {
            Ok(None) => return Ok(()),
            Ok(Some(copy)) => copy,
            Err(error) if methods.contains("cephx") && self.get("key")?.is_empty() => {
                let context = format_args!("cannot read the Ceph keyring {}", path.display());
                return Err(error.context(context));
            }
            // The keyring is not needed, but librados would parse it all the same.
            Err(_) => ConfigFile::default().cleaned_copy()?,
        };
        self.set("keyring", &copy.path().to_string_lossy())?;
        self.session.keyring_copy = Some((copy, list));
        Ok(())
    }
}

/// Whether librados takes `path` as it is, and not as a list or as containing a variable.
fn is_literal(path: &Path) -> bool {
    !path.as_os_str().as_bytes().iter().any(|byte| b";,= \t$".contains(byte))
}

/// The name that librados gives a cluster after its first file: `backup` for `backup.conf`.
fn cluster_named_by(path: &Path) -> String {
    let stem =
        path.file_stem().filter(|_| is_literal(path) && path.extension() == Some("conf".as_ref()));
    stem.map_or(DEFAULT_CLUSTER.into(), |stem| stem.to_string_lossy().into_owned())
}
