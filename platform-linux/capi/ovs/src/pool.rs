//! A context's pool, which is opened on first use, and the mapping of its errors to errno values.

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use blkring::volume::{self, Pool};
use blkring::{Error, ErrorKind, Status};
use blkring_capi_common::lock;

use crate::ffi::{Errno, Result};

pub(crate) struct LazyPool {
    uri: OsString,
    pool: Mutex<Option<Arc<dyn Pool>>>,
}

impl LazyPool {
    pub(crate) fn new(uri: OsString) -> Self {
        Self { uri, pool: Mutex::new(None) }
    }

    /// Runs `operation` on the pool, opening the pool first if necessary.
    pub(crate) fn call<T>(
        &self,
        operation: impl FnOnce(&dyn Pool) -> blkring::Result<T>,
    ) -> Result<T> {
        operation(&*self.get_or_open()?).inspect_err(log_error).map_err(errno_of)
    }

    fn get_or_open(&self) -> Result<Arc<dyn Pool>> {
        let mut known = lock(&self.pool);
        if let Some(pool) = &*known {
            return Ok(pool.clone());
        }
        let pool =
            volume::open(&self.uri).inspect_err(log_error).map_err(|error| match error.kind() {
                ErrorKind::Busy => Errno::BUSY,
                ErrorKind::PermissionDenied => Errno::ACCESS,
                _ => Errno::IO,
            })?;
        Ok(known.insert(pool).clone())
    }
}

/// Prints an error if `BLKRING_LOG` is set, because an errno cannot name the cause.
fn log_error(error: &Error) {
    if env::var_os("BLKRING_LOG").is_some_and(|level| !level.is_empty() && level != "off") {
        let _ = writeln!(io::stderr(), "libovsvolumedriver: {error}");
    }
}

fn errno_of(error: Error) -> Errno {
    match error.kind() {
        ErrorKind::NoSpace => Errno::NOSPC,
        // A system call's errno is not passed on: `ENOENT` for a missing socket would be mistaken
        // for a missing volume.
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
