//! RBD images as devices, and a Ceph pool of images as a pool of volumes. `docs/rbd.md` is the
//! manual.
//!
//! A request goes from `channel.rs` through `dispatcher.rs` to librbd, and its completion returns
//! the same way.

mod channel;
mod client;
mod device;
mod dispatcher;
mod extents;
mod image;
mod pool;
mod sys;

use std::sync::Arc;

use client::ReconnectingClient;
use pool::RbdPool;

use crate::backend::Backend;
use crate::pool::{Access, Pool, ValidatingPool};
use crate::{Error, ErrorKind, Result, Uri};

/// The URI keys of this backend.
pub(crate) const KEYS: &[&str] = &["conf", "id", "timeout"];

/// Whether `uri` is `rbd:POOL`. With an image it names a device, which may itself hold a blkring
/// pool.
pub(crate) fn names_pool(uri: &Uri) -> bool {
    path(uri).is_ok_and(|(_, image)| image.is_empty())
}

pub(crate) fn open_pool(uri: &Uri) -> Result<Arc<dyn Pool>> {
    uri.check_keys(KEYS)?;
    let read_only = uri.read_only()?;
    Ok(Arc::new(ValidatingPool(Arc::new(RbdPool::new(
        ReconnectingClient::connect(uri, path(uri)?.0)?,
        read_only,
    )))))
}

pub(crate) fn open_image(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let (pool, name) = path(uri)?;
    let (image, snapshot) = name.split_once('@').map_or((name, None), |(it, at)| (it, Some(at)));
    if image.is_empty() || snapshot == Some("") {
        return Err(invalid("no image or snapshot is named").hint(
            "a device is rbd:POOL/IMAGE[@SNAPSHOT], and Ceph itself makes and checks its pools",
        ));
    }
    let access = if uri.read_only()? { Access::ReadOnly } else { Access::ReadWrite };
    ReconnectingClient::connect(uri, pool)?
        .with_reconnect(|client| device::open(client, image, snapshot, access))
}

/// Splits the URI's path into the pool's name and the rest, which is empty or `IMAGE[@SNAPSHOT]`.
fn path(uri: &Uri) -> Result<(&str, &str)> {
    let path = uri.path().to_str().ok_or_else(|| invalid("the name is not UTF-8"))?;
    match path.split_once('/').unwrap_or((path, "")) {
        ("", _) => Err(invalid("no Ceph pool is named").hint("write rbd:POOL or rbd:POOL/IMAGE")),
        parts => Ok(parts),
    }
}

fn invalid(message: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}
