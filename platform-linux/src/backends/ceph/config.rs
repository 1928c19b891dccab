//! A client's configuration, before it connects.

#![allow(unsafe_code, reason = "calls librados's rados_create and rados_conf_* functions")]

use std::ffi::{CString, OsStr, OsString, c_int};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::Duration;
use std::{env, io, ptr};

use super::Cluster;
use super::ffi::{c_string, ceil_units, check};
use super::session::{Session, option_error};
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
pub struct Config(Session);

impl Config {
    /// A client for the user `id`, such as `"admin"` for `client.admin`.
    ///
    /// # Errors
    /// `Unsupported` if librados is not installed.
    pub fn new(id: &str) -> Result<Self> {
        let (user, id) = (format!("client.{id}"), c_string("user id", id)?);
        // SAFETY: `rados_create` stores a new cluster handle or fails, as `Session::new` requires,
        // and it copies the string.
        Self::with_defaults(unsafe {
            Session::new(user, |rados, raw| rados.rados_create(raw, id.as_ptr()))?
        })
    }

    /// A client with a full `name`, such as `"client.admin"`. `cluster`, usually `"ceph"`, is the
    /// cluster name from which Ceph derives its default file names.
    ///
    /// # Errors
    /// As [`new`](Self::new), or `InvalidInput` if `name` does not have the form `TYPE.ID`.
    pub fn with_name(cluster: &str, name: &str) -> Result<Self> {
        let (cluster, user) = (c_string("cluster name", cluster)?, c_string("user name", name)?);
        // SAFETY: `rados_create2` stores a new cluster handle or fails, as `Session::new` requires,
        // and it copies the strings.
        Self::with_defaults(unsafe {
            Session::new(name.to_owned(), |rados, raw| {
                rados.rados_create2(raw, cluster.as_ptr(), user.as_ptr(), 0)
            })?
        })
    }

    fn with_defaults(session: Session) -> Result<Self> {
        let mut config = Self(session);
        config.parse_args(DEFAULTS.as_flattened())?;
        Ok(config)
    }

    /// Reads a configuration file.
    ///
    /// # Errors
    /// The error from opening the file, such as `NotFound`, or `InvalidInput` if it cannot be
    /// parsed.
    pub fn read_file(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        self.read_literal_path(path)
            .context(format_args!("cannot read the Ceph configuration {}", path.display()))
    }

    fn read_literal_path(&mut self, path: &Path) -> Result<()> {
        let mut name = c_string("path", path.as_os_str().as_bytes())?;
        let file = File::open(path)?;
        if file.metadata()?.is_dir() {
            return Err(io::Error::from_raw_os_error(libc::EISDIR).into());
        }
        // librados would treat these characters as list separators or as the start of a variable,
        // so pass such a file by its descriptor.
        if name.as_bytes().iter().any(|byte| b";,= \t$".contains(byte)) {
            name = c_string("path", format!("/proc/self/fd/{}", file.as_raw_fd()))?;
        }
        // SAFETY: the session keeps the cluster handle valid, and the string outlives the call.
        check(unsafe { self.0.rados.rados_conf_read_file(self.0.raw, name.as_ptr()) })?;
        Ok(())
    }

    /// Reads the first that exists of `$CEPH_CONF`, `/etc/ceph/ceph.conf`, `~/.ceph/ceph.conf` and
    /// `./ceph.conf`.
    ///
    /// # Errors
    /// `NotFound` if there is none, or as [`read_file`](Self::read_file).
    pub fn read_default_file(&mut self) -> Result<()> {
        // SAFETY: the session keeps the cluster handle valid, and a null path selects the default
        // files.
        check(unsafe { self.0.rados.rados_conf_read_file(self.0.raw, ptr::null()) })
            .context("cannot read a Ceph configuration from $CEPH_CONF or /etc/ceph/ceph.conf")?;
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
        let Session { rados, raw, .. } = self.0;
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
        check(unsafe { self.0.rados.rados_conf_set(self.0.raw, name.as_ptr(), value.as_ptr()) })
            .map_err(|error| option_error(option, error.into()))?;
        Ok(())
    }

    /// The value of one option.
    ///
    /// # Errors
    /// `NotFound` if Ceph has no such option.
    pub fn get(&self, option: &str) -> Result<String> {
        self.0.option(option)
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
    /// `InvalidInput` if no monitor is configured, `PermissionDenied` for a wrong key, and
    /// `TimedOut` if the cluster cannot be reached.
    pub fn connect(self) -> Result<Cluster> {
        if MONITOR_SOURCES.iter().all(|option| self.get(option).unwrap_or_default().is_empty()) {
            return Err(Error::new(ErrorKind::InvalidInput, "no Ceph monitor is configured")
                .hint("give a configuration file that sets mon_host"));
        }
        Ok(Cluster(self.0.connect()?))
    }
}
