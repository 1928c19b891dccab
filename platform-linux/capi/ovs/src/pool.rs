//! A context's pool, which is opened on first use, and its errors as the manual has them.

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use blkring::volume::{self, Pool};
use blkring::{Error, ErrorKind, Status};

use crate::call::{Errno, Result, lock};

pub(crate) struct Source {
    uri: OsString,
    pool: Mutex<Option<Arc<dyn Pool>>>,
}

impl Source {
    pub(crate) fn new(uri: OsString) -> Self {
        Self { uri, pool: Mutex::new(None) }
    }

    /// Makes one call to the pool.
    pub(crate) fn ask<T>(&self, call: impl FnOnce(&dyn Pool) -> blkring::Result<T>) -> Result<T> {
        call(&*self.pool()?).inspect_err(explain).map_err(errno_of)
    }

    fn pool(&self) -> Result<Arc<dyn Pool>> {
        let mut known = lock(&self.pool);
        if let Some(pool) = &*known {
            return Ok(pool.clone());
        }
        let pool =
            volume::open(&self.uri).inspect_err(explain).map_err(|error| match error.kind() {
                ErrorKind::Busy => Errno::BUSY,
                ErrorKind::PermissionDenied => Errno::ACCESS,
                _ => Errno::IO,
            })?;
        Ok(known.insert(pool).clone())
    }
}

/// An errno cannot name the cause, so the user may ask for it.
fn explain(error: &Error) {
    if env::var_os("BLKRING_LOG").is_some_and(|level| !level.is_empty() && level != "off") {
        let _ = writeln!(io::stderr(), "libovsvolumedriver: {error}");
    }
}

fn errno_of(error: Error) -> Errno {
    match error.kind() {
        ErrorKind::NoSpace => Errno::NOSPC,
        // A missing socket must not pass for a missing volume.
        _ if matches!(error.status(), Some(Status::Errno(_))) => Errno::IO,
        ErrorKind::NotFound => Errno::NOENT,
        ErrorKind::AlreadyExists => Errno::EXIST,
        ErrorKind::InvalidInput | ErrorKind::Misaligned => Errno::INVAL,
        ErrorKind::Busy => Errno::BUSY,
        ErrorKind::PermissionDenied => Errno::PERM,
        ErrorKind::ReadOnly => Errno::ROFS,
        _ => Errno::IO,
    }
}
