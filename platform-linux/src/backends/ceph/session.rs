//! An owned librados cluster handle, before and after it connects.

#![allow(unsafe_code, reason = "owns a librados cluster handle, and shares it between threads")]

use std::ffi::c_int;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fmt, ptr, thread};

use super::config_file::MemoryFile;
use super::ffi::{c_string, check, with_string_buffer};
use super::sys::{Handle, Rados};
use crate::sys::signals::with_signals_blocked;
use crate::{Context, Error, ErrorKind, Result};

/// A `rados_t`, which is shut down when this is dropped.
pub(super) struct Session {
    pub(super) rados: &'static Rados,
    pub(super) raw: Handle,
    /// The client's name, such as `client.admin`. It is kept for error messages, because librados
    /// has no function that returns it.
    pub(super) user: String,
    /// The cleaned copy of the keyring that librados reads on each connection, if it needs one, and
    /// the value of the option `keyring` that it stands for.
    pub(super) keyring_copy: Option<(MemoryFile, String)>,
    /// The session whose configuration this one shares.
    parent: Option<Arc<Self>>,
}

// SAFETY: a librados cluster handle has no thread affinity.
unsafe impl Send for Session {}
// SAFETY: librados takes its own locks in each call on a cluster handle.
unsafe impl Sync for Session {}

impl Session {
    /// Loads librados, and creates a cluster handle with `create`.
    ///
    /// # Safety
    /// `create` must either store a new cluster handle through its second argument, or return a
    /// negative errno.
    pub(super) unsafe fn new(
        user: String,
        create: impl FnOnce(&Rados, *mut Handle) -> c_int,
    ) -> Result<Self> {
        let (rados, mut raw) = (Rados::load()?, ptr::null_mut());
        check(with_signals_blocked(|| create(rados, &mut raw)))
            .context(format_args!("cannot create the Ceph client {user:?}"))?;
        Ok(Self { rados, raw, user, keyring_copy: None, parent: None })
    }

    /// Creates an unconnected session that shares this one's configuration.
    pub(super) fn sibling(self: &Arc<Self>) -> Result<Self> {
        // SAFETY: the function stores a new cluster handle or fails. The handle borrows this
        // session's `CephContext`, whose owner `parent` keeps alive.
        let mut sibling = unsafe {
            Self::new(self.user.clone(), |rados, raw| {
                rados.rados_create_with_context(raw, rados.rados_cct(self.raw))
            })?
        };
        sibling.parent = Some(self.parent.as_ref().unwrap_or(self).clone());
        Ok(sibling)
    }

    pub(super) fn option(&self, option: &str) -> Result<String> {
        if let Some((_, original)) = &self.parent.as_deref().unwrap_or(self).keyring_copy
            && option == "keyring"
        {
            return Ok(original.clone());
        }
        let name = c_string("option", option)?;
        with_string_buffer(|value, len| {
            // SAFETY: `raw` is valid until `drop`, and `value` has room for `len` bytes.
            let result = unsafe { self.rados.rados_conf_get(self.raw, name.as_ptr(), value, len) };
            if result == -libc::ENAMETOOLONG { -libc::ERANGE } else { result }
        })
        .map_err(|error| option_error(option, error.into()))
    }

    /// The value of a time-out option. Zero, which means no limit, becomes `Duration::MAX`.
    pub(super) fn timeout_option(&self, option: &str) -> Duration {
        let seconds = self.option(option).ok().and_then(|text| text.parse().ok());
        let limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        limit.filter(|limit| !limit.is_zero()).unwrap_or(Duration::MAX)
    }

    pub(super) fn connect(self) -> Result<Arc<Self>> {
        let session = Arc::new(self);
        let connecting = session.clone();
        // librados applies the time-out to each of several steps, so the total needs its own limit.
        // The extra second lets librados report its own error first.
        let limit =
            session.timeout_option("client_mount_timeout").saturating_add(Duration::from_secs(1));
        // SAFETY: the `Arc` keeps the handle valid, and other threads at most read its options
        // meanwhile.
        let connect = move || Ok(check(unsafe { connecting.rados.rados_connect(connecting.raw) })?);
        run_with_timeout(limit, connect).map_err(|error| session.explain(error))?;
        Ok(session)
    }

    /// Adds advice to a connection error, for which librados gives only an errno.
    fn explain(&self, error: Error) -> Error {
        let option = |name| self.option(name).unwrap_or_default();
        let (user, keyring) = (&self.user, option("keyring"));
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => format!("check that the key is the one that {user} has"),
            ErrorKind::TimedOut => "check that its monitors run and can be reached".to_owned(),
            _ => format!("check mon_host, and that a keyring has a key for {user}: {keyring}"),
        };
        error.hint(remedy).context(format_args!("cannot connect to Ceph at {}", option("mon_host")))
    }
}

/// Runs a librados call that may not time out by itself on a separate thread, and abandons that
/// thread once `limit` has passed.
///
/// The thread has all signals blocked, and so do any threads that librados starts from it. The
/// caller's signal mask is unchanged.
pub(super) fn run_with_timeout<T: Send + 'static>(
    limit: Duration,
    call: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    with_signals_blocked(|| thread::Builder::new().spawn(move || drop(sender.send(call()))))
        .context("cannot start a thread")?;
    receiver.recv_timeout(limit).map_err(|_| {
        let seconds = limit.as_secs();
        let message = format_args!("timed out after {seconds} s waiting for the Ceph cluster");
        Error::new(ErrorKind::TimedOut, message)
    })?
}

/// Adds the option's name to an error from reading or setting it.
pub(super) fn option_error(option: &str, error: Error) -> Error {
    match error.kind() {
        ErrorKind::NotFound => {
            Error::new(ErrorKind::NotFound, format_args!("Ceph has no option {option:?}"))
        }
        _ => error.context(format_args!("Ceph's option {option:?}")),
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // SAFETY: everything that was created from the handle holds an `Arc` of this session, so
        // all of it has been dropped.
        unsafe { self.rados.rados_shutdown(self.raw) }
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rados_t({:p})", self.raw)
    }
}
