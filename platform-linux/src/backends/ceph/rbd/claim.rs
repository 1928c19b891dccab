//! The part of a claim on an image that asks the cluster, and so sees other machines and programs.

use super::{open_pool, path};
use crate::{Error, ErrorKind, Result, Uri};

/// Fails with `Busy` if another client may be writing to the image that `uri` names.
pub(crate) fn check_no_writer(uri: &Uri) -> Result<()> {
    let (pool, name) = path(uri)?;
    if name.is_empty() {
        return Ok(());
    }
    let pool = uri.clone().with_path(pool);
    let (pool, image) = match name.split_once('/') {
        Some((namespace, image)) if uri.get("namespace").is_none() => {
            (pool.with("namespace", namespace), image)
        }
        _ => (pool, name),
    };
    let writers = match open_pool(&pool).and_then(|pool| pool.writers(image)) {
        Ok(writers) => writers,
        Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error),
        // A snapshot has no writer, and opening the image reports any other cause better.
        Err(_) => return Ok(()),
    };
    writers.first().map_or(Ok(()), |writer| {
        let message = format!("{writer} has the image open, or had until it died in the last 30 s");
        Err(Error::new(ErrorKind::Busy, message))
    })
}
