//! RBD images as devices, and a Ceph pool of images as a pool of volumes. `docs/rbd.md` is the
//! manual.
//!
//! A request goes from `channel.rs` through `dispatcher.rs` to librbd, and its completion returns
//! the same way.

mod channel;
pub(crate) mod claim;
mod client;
mod device;
mod dispatcher;
mod extents;
mod image;
mod layout;
mod object_map;
mod pool;
mod preconditions;
mod status;
mod sys;

use std::sync::Arc;

use client::ReconnectingClient;
use pool::RbdPool;

use crate::backend::Backend;
use crate::pool::{Access, Pool, ValidatingPool};
use crate::{Error, ErrorKind, Result, Uri};

/// The URI keys of this backend.
pub(crate) const KEYS: &[&str] = &["conf", "id", "namespace", "timeout"];

/// Whether `uri` is `rbd:POOL`. With an image it names a device, which may itself hold a blkring
/// pool.
pub(crate) fn names_pool(uri: &Uri) -> bool {
    path(uri).is_ok_and(|(_, image)| image.is_empty())
}

pub(crate) fn open_pool(uri: &Uri) -> Result<Arc<dyn Pool>> {
    uri.check_keys(KEYS)?;
    let read_only = uri.read_only()?;
    let client = ReconnectingClient::connect(uri, path(uri)?.0, namespace(uri)?.unwrap_or(""))?;
    client.with_reconnect(|client| client.check_namespace())?;
    Ok(Arc::new(ValidatingPool(Arc::new(RbdPool::new(client, read_only)))))
}

pub(crate) fn open_image(uri: &Uri) -> Result<Arc<dyn Backend>> {
    let access = if uri.read_only()? { Access::ReadOnly } else { Access::ReadWrite };
    let (client, image, snapshot) = resolve_image(uri)?;
    client.with_reconnect(|client| {
        client.check_namespace()?;
        device::open(client, image, snapshot, access)
    })
}

/// A connection to the namespace of the image that `uri` names, the image's name in that namespace,
/// and the snapshot's name if there is one.
fn resolve_image(uri: &Uri) -> Result<(ReconnectingClient, &str, Option<&str>)> {
    let (pool, name) = path(uri)?;
    let (image, snapshot) = name.split_once('@').map_or((name, None), |(it, at)| (it, Some(at)));
    if image.is_empty() || snapshot == Some("") {
        return Err(invalid("no image or snapshot is named").hint(
            "a device is rbd:POOL/IMAGE[@SNAPSHOT], and Ceph itself makes and checks its pools",
        ));
    }
    let (client, image) = match (namespace(uri)?, image.split_once('/')) {
        (None, Some((namespace, inner))) if !namespace.is_empty() => {
            let client = ReconnectingClient::connect(uri, pool, namespace)?;
            // librbd allows a slash in an image's name, and such an image comes first.
            if client.with_reconnect(|client| client.default_namespace_has(image))? {
                (ReconnectingClient::connect(uri, pool, "")?, image)
            } else if inner.is_empty() {
                return Err(invalid("no image is named")
                    .hint("a namespace as a pool of volumes is rbd:POOL?namespace=NAME"));
            } else {
                (client, inner)
            }
        }
        (namespace, _) => (ReconnectingClient::connect(uri, pool, namespace.unwrap_or(""))?, image),
    };
    Ok((client, image, snapshot))
}

fn namespace(uri: &Uri) -> Result<Option<&str>> {
    let not_utf8 = || invalid("the namespace is not UTF-8");
    uri.get("namespace").map(|name| name.to_str().ok_or_else(not_utf8)).transpose()
}

/// Splits the URI's path into the pool's name and the rest, which is empty or
/// `[NAMESPACE/]IMAGE[@SNAPSHOT]`.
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
