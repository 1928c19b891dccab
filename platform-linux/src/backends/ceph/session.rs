//! librados's cluster handle, before and after it connects.

use std::ffi::c_int;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fmt, ptr, thread};

use super::ffi::{c_string, check, growing_string};
use super::sys::{Handle, Rados};
use crate::sys::signals::with_signals_blocked;
use crate::{Context, Error, ErrorKind, Result};

/// A `rados_t`, which is shut down when this is dropped.
pub(super) struct Session {
    pub(super) rados: &'static Rados,
    pub(super) raw: Handle,
    /// Such as `client.admin`. librados does not tell it.
    user: String,
    /// The session whose configuration this one shares.
    parent: Option<Arc<Self>>,
}

// SAFETY: librados locks inside each call on a cluster handle, which belongs to no thread.
unsafe impl Send for Session {}
// SAFETY: as for `Send`.
unsafe impl Sync for Session {}

impl Session {
    /// # Safety
    /// `create` stores a new cluster handle, or else returns an error.
    pub(super) unsafe fn new(
        user: String,
        create: impl FnOnce(&Rados, *mut Handle) -> c_int,
    ) -> Result<Self> {
        let (rados, mut raw) = (Rados::load()?, ptr::null_mut());
        check(with_signals_blocked(|| create(rados, &mut raw)))
            .context(format_args!("cannot make the Ceph client {user:?}"))?;
        Ok(Self { rados, raw, user, parent: None })
    }

    /// A session, not yet connected, with the configuration of this one.
    pub(super) fn sibling(self: &Arc<Self>) -> Result<Self> {
        // SAFETY: the function makes a handle, which is about to hold the configuration's owner.
        let mut sibling = unsafe {
            Self::new(self.user.clone(), |rados, raw| {
                rados.rados_create_with_context(raw, rados.rados_cct(self.raw))
            })?
        };
        sibling.parent = Some(self.parent.as_ref().unwrap_or(self).clone());
        Ok(sibling)
    }

    pub(super) fn option(&self, option: &str) -> Result<String> {
        let name = c_string("option", option)?;
        growing_string(|value, len| {
            // SAFETY: the handle is live, and `value` has room for `len` bytes.
            let result = unsafe { self.rados.rados_conf_get(self.raw, name.as_ptr(), value, len) };
            if result == -libc::ENAMETOOLONG { -libc::ERANGE } else { result }
        })
        .map_err(|error| option_error(option, error.into()))
    }

    /// The value of a time-out option, in which zero stands for no limit.
    pub(super) fn limit(&self, option: &str) -> Duration {
        let seconds = self.option(option).ok().and_then(|text| text.parse().ok());
        let limit = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        limit.filter(|limit| !limit.is_zero()).unwrap_or(Duration::MAX)
    }

    pub(super) fn connect(self) -> Result<Arc<Self>> {
        let session = Arc::new(self);
        let connecting = session.clone();
        // librados gives each of several steps the whole time. The spare second lets it fail first.
        let limit = session.limit("client_mount_timeout").saturating_add(Duration::from_secs(1));
        // SAFETY: the handle is live, and meanwhile at most its options are read.
        let connect = move || Ok(check(unsafe { connecting.rados.rados_connect(connecting.raw) })?);
        within(limit, connect).map_err(|error| session.explain(error))?;
        Ok(session)
    }

    /// Says why connecting failed, where librados gives only an errno.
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

/// Runs a call that librados may not end in time, and leaves it behind once `limit` has passed.
///
/// It has a thread of its own. The threads that it starts take no signals, while the caller does.
pub(super) fn within<T: Send + 'static>(
    limit: Duration,
    call: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    with_signals_blocked(|| thread::Builder::new().spawn(move || drop(sender.send(call()))))
        .context("cannot start a thread")?;
    receiver.recv_timeout(limit).map_err(|_| ErrorKind::TimedOut)?
}

/// Names the option that could not be read or set.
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
        // SAFETY: whatever was made from the handle holds this session, and so is gone.
        unsafe { self.rados.rados_shutdown(self.raw) }
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rados_t({:p})", self.raw)
    }
}
