//! The part of a claim on an image that asks the cluster, and so sees other machines and programs.

use super::{RbdPool, names_pool, resolve_image};
use crate::pool::Pool;
use crate::{Error, ErrorKind, Result, Uri};

/// Fails with `Busy` if another client may be writing to the image that `uri` names.
pub(crate) fn check_no_writer(uri: &Uri) -> Result<()> {
    if names_pool(uri) {
        return Ok(());
    }
    let writers = resolve_image(uri).and_then(|(client, image, snapshot)| match snapshot {
        Some(_) => Ok(Vec::new()),
        None => RbdPool::new(client, true).writers(image),
    });
    let writers = match writers {
        Ok(writers) => writers,
        Err(error) if error.kind() == ErrorKind::TimedOut => return Err(error),
        // Opening the image reports any other cause better.
        Err(_) => return Ok(()),
    };
    writers.first().map_or(Ok(()), |writer| {
        let message = format!("{writer} has the image open, or had until it died in the last 30 s");
        Err(Error::new(ErrorKind::Busy, message))
    })
}
