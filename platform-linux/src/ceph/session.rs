//! librados's cluster handle, before and after it connects.

use std::ffi::c_int;
use std::{fmt, ptr, thread};

use super::ffi::{c_string, check, growing_string};
use super::sys::{Handle, Rados};
use crate::backend::{Context, with_signals_blocked};
use crate::{Error, ErrorKind, Result};

/// A `rados_t`, which is shut down when this is dropped.
pub(super) struct Session {
    pub(super) rados: &'static Rados,
    pub(super) raw: Handle,
}

// SAFETY: librados locks inside each call on a cluster handle, which belongs to no thread.
unsafe impl Send for Session {}
// SAFETY: as for `Send`.
unsafe impl Sync for Session {}

impl Session {
    /// # Safety
    /// `create` stores a new cluster handle, or else returns an error.
    pub(super) unsafe fn new(create: impl FnOnce(&Rados, *mut Handle) -> c_int) -> Result<Self> {
        let (rados, mut raw) = (Rados::load()?, ptr::null_mut());
        check(with_signals_blocked(|| create(rados, &mut raw)))
            .context("cannot make a Ceph client")?;
        Ok(Self { rados, raw })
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

    pub(super) fn connect(&mut self) -> Result<()> {
        // librados's threads inherit the blocked signals, while the caller can still be interrupted.
        let result = thread::scope(|scope| {
            let this = &*self;
            // SAFETY: the handle is live, and nothing else uses it meanwhile.
            let connect = move || unsafe { this.rados.rados_connect(this.raw) };
            with_signals_blocked(|| thread::Builder::new().spawn_scoped(scope, connect))
                .map(|thread| thread.join().unwrap_or(-libc::EIO))
        });
        check(result.context("cannot start a thread")?)
            .map_err(|error| self.explain(error.into()))?;
        Ok(())
    }

    /// Says why connecting failed, where librados gives only an errno.
    fn explain(&self, error: Error) -> Error {
        let option = |name| self.option(name).unwrap_or_default();
        let user = option("name");
        let error = match error.kind() {
            ErrorKind::PermissionDenied => {
                error.hint(format_args!("check that the key is the one that {user} has"))
            }
            ErrorKind::TimedOut => error.hint("check that its monitors run and can be reached"),
            ErrorKind::NotFound
            | ErrorKind::Unsupported
            | ErrorKind::InvalidInput
            | ErrorKind::Io => error.hint(format_args!(
                "check mon_host, and that the keyring ({}) has a valid key for {user}",
                option("keyring")
            )),
            _ => error,
        };
        error.context(format_args!("cannot connect to Ceph at {}", option("mon_host")))
    }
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
