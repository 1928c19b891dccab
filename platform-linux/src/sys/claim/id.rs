//! Identifies the storage that a URI names.

use rustix::fs::{self, FileType, Stat};

use crate::{Result, Uri};

/// Identifies storage, whichever way its URI is spelt. The text is its name in the abstract socket
/// namespace. Every release must derive the same names, or their claims would not see each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum DeviceId {
    /// A file or a device node, identified by its inode.
    Node(String),
    /// Any other device, such as a server's. Binding the name is its only lock.
    #[cfg_attr(not(feature = "named-claims"), expect(dead_code, reason = "no scheme has one"))]
    Named(String),
    /// A device that needs no claim: memory that no other open can access, or a file of a type that
    /// cannot be opened anyway.
    Private,
}

impl DeviceId {
    pub(crate) fn of(uri: &Uri) -> Result<Self> {
        Ok(match uri.scheme() {
            "mem" | "null" => Self::Private,
            scheme @ ("file" | "nvme-uring") => {
                let status = status_of(uri)?;
                match (scheme, FileType::from_raw_mode(status.st_mode)) {
                    ("file", FileType::RegularFile | FileType::BlockDevice)
                    | ("nvme-uring", FileType::CharacterDevice) => Self::Node(inode_name(&status)),
                    _ => Self::Private,
                }
            }
            #[cfg(feature = "named-claims")]
            _ if uri.has_fd() => Self::Named(inode_name(&status_of(uri)?)),
            #[cfg(feature = "named-claims")]
            scheme => {
                let keys = ["socket", "nsid", "pool", "conf"].map(|key| uri.get(key));
                let keys = keys.map(|value| std::path::Path::new(value.unwrap_or_default()));
                let path = path_with_namespace(uri);
                let parts = [path.as_path()].into_iter().chain(keys);
                let resolved = parts.map(|path| path.canonicalize().unwrap_or(path.into()));
                let mut digests: String = resolved.map(|path| digest(&path)).collect();
                // A layer is identified by the devices beneath it, which are claimed as well.
                if uri.get("device").is_some() {
                    let values = uri.get_all("device").chain(uri.get("key-file"));
                    let paths = values.map(|it| std::fs::canonicalize(it).unwrap_or(it.into()));
                    digests += &digest(paths.map(|it| digest(&it)).collect::<String>().as_ref());
                }
                Self::Named(format!("blkring-pool/{scheme}/{digests}"))
            }
            #[cfg(not(feature = "named-claims"))]
            _ => Self::Private,
        })
    }

    /// Identifies a volume of the pool on this device.
    #[cfg(feature = "volume")]
    pub(crate) fn volume(self, name: &std::path::Path) -> Self {
        match self {
            Self::Node(pool) | Self::Named(pool) => Self::Named(format!("{pool}/{}", digest(name))),
            Self::Private => Self::Private,
        }
    }
}

/// The status of the URI's descriptor, or else of its path.
pub(super) fn status_of(uri: &Uri) -> Result<Stat> {
    Ok(uri.fd()?.map_or_else(|| fs::stat(uri.path()), fs::fstat)?)
}

fn inode_name(status: &Stat) -> String {
    format!("blkring-pool/{}/{}", status.st_dev, status.st_ino)
}

/// The URI's path, in which `POOL/IMAGE?namespace=NAME` becomes `POOL/NAME/IMAGE`.
#[cfg(feature = "named-claims")]
fn path_with_namespace(uri: &Uri) -> std::path::PathBuf {
    let mut parts = uri.path().iter();
    match uri.get("namespace").filter(|namespace| !namespace.is_empty()) {
        Some(namespace) => parts.next().into_iter().chain([namespace]).chain(parts).collect(),
        None => uri.path().into(),
    }
}

/// Shortens a part of a name, because a socket's name has at most 107 bytes.
#[cfg(feature = "named-claims")]
fn digest(part: &std::path::Path) -> String {
    format!("{:08x}", crc32fast::hash(part.as_os_str().as_encoded_bytes()))
}
