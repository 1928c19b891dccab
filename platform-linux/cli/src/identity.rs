//! Detects whether two URIs refer to the same or overlapping storage, however they are spelt.
//!
//! Each URI is resolved to a location: a list of components from the outermost to the innermost,
//! such as an inode and then a volume name. If one location is a prefix of the other, they overlap.

use std::ffi::OsString;
use std::fs;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use blkring::vfio::PciAddress;
use blkring::{Device, Result, Uri, parse_size, server};
use rustix::fs::{major, minor};

use crate::devices;
use crate::failure::invalid_input;

const CEPH_CONF: &str = "/etc/ceph/ceph.conf";
const NBD_PORT: u16 = 10809;
/// The most stacked loop devices and pools to follow, so that a cycle cannot recurse forever.
const MAX_LAYERS: usize = 8;

/// One component of a location.
#[derive(PartialEq)]
enum Component {
    Inode {
        device: u64,
        inode: u64,
    },
    Disk(PathBuf),
    Pci(PciAddress),
    Server(Vec<SocketAddr>),
    /// A partition, a namespace, an export, a Ceph pool or a volume.
    Part(OsString),
}

pub(crate) fn check_distinct(from: &Uri, to: &Uri) -> Result<()> {
    compare((from, None), (to, None))
}

/// Repeats the check on open devices, which know the namespace that a URI without `nsid` selects.
pub(crate) fn check_distinct_devices(from: (&Uri, &Device), to: (&Uri, &Device)) -> Result<()> {
    compare((from.0, Some(from.1)), (to.0, Some(to.1)))
}

fn compare(from: (&Uri, Option<&Device>), to: (&Uri, Option<&Device>)) -> Result<()> {
    // A layer overlaps whatever one of the devices beneath it overlaps.
    for (layer, other) in [(from, to), (to, from)] {
        for device in layer.0.get_all("device") {
            compare((&Uri::parse(device)?, None), other)?;
        }
    }
    let locations = locate(from.0, from.1, MAX_LAYERS).zip(locate(to.0, to.1, MAX_LAYERS));
    match locations.filter(|(a, b)| a.iter().zip(b).all(|(a, b)| a.matches(b))) {
        None => Ok(()),
        Some((a, b)) => {
            let how = if a.len() == b.len() { "is the same device" } else { "overlaps it" };
            Err(invalid_input(format_args!("cannot copy {} onto itself: {} {how}", from.0, to.0)))
        }
    }
}

impl Component {
    fn matches(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Server(a), Self::Server(b)) => a.iter().any(|address| b.contains(address)),
            _ => self == other,
        }
    }
}

/// `None` if the storage does not exist, or if no other URI can refer to it.
fn locate(uri: &Uri, device: Option<&Device>, layers: usize) -> Option<Vec<Component>> {
    let pci = || Some(vec![Component::Pci(uri.path().to_str()?.parse().ok()?)]);
    let namespace = || {
        let nsid = device.and_then(|device| device.property("nsid"));
        let from_uri = uri.get("nsid").map(|text| parse_size(&text.to_string_lossy()));
        let from_uri = from_uri.transpose().ok()?.map(|nsid| nsid.to_string());
        Some(nsid.map(|nsid| nsid.to_string()).or(from_uri).unwrap_or_default().into())
    };
    let (mut location, part) = match uri.scheme() {
        "mem" | "null" => return None,
        "virtio-pci" => return pci(),
        "nvme-pci" => (pci()?, namespace()?),
        "nvme-vfio-user" => (locate_path(uri.path(), layers)?, namespace()?),
        "nbd" | "nbds" | "nbd+unix" | "nbds+unix" => locate_export(uri)?,
        "rbd" => return locate_image(uri),
        "server" => return locate_server(uri),
        "volume" => {
            let pool = Uri::parse(uri.get("pool")?).ok()?;
            (locate(&pool, None, layers.checked_sub(1)?)?, uri.path().into())
        }
        _ => return locate_path(uri.path(), layers),
    };
    location.push(Component::Part(part));
    Some(location)
}

fn locate_export(uri: &Uri) -> Option<(Vec<Component>, OsString)> {
    let (server, export) = devices::nbd_parts(uri);
    // On blkring's server, this suffix opens the same volume read-only.
    let export = export.strip_suffix("?read-only").unwrap_or(&export);
    if uri.scheme().ends_with("+unix") {
        return Some((locate_path(Path::new(uri.get("socket")?), 0)?, export.into()));
    }
    Some((locate_host(&server, NBD_PORT)?, export.into()))
}

fn locate_server(uri: &Uri) -> Option<Vec<Component>> {
    let text = uri.path().to_string_lossy();
    match text.strip_prefix("//").filter(|rest| !rest.starts_with('/')) {
        Some(authority) => locate_host(authority.trim_end_matches('/'), server::DEFAULT_PORT),
        None if text.is_empty() => locate_path(&server::default_socket(), 0),
        None => locate_path(uri.path(), 0),
    }
}

fn locate_host(authority: &str, default_port: u16) -> Option<Vec<Component>> {
    let host = if authority.is_empty() { "localhost" } else { authority.trim_matches(['[', ']']) };
    let addresses = authority.to_socket_addrs().or_else(|_| (host, default_port).to_socket_addrs());
    Some(vec![Component::Server(addresses.ok()?.collect())])
}

/// A cluster is identified by its configuration file.
fn locate_image(uri: &Uri) -> Option<Vec<Component>> {
    let named = uri.get("conf").map(OsString::from).or_else(|| std::env::var_os("CEPH_CONF"));
    let mut location = locate_path(Path::new(&named.unwrap_or(CEPH_CONF.into())), 0)?;
    let path = uri.path().to_str()?;
    let (pool, name) = path.split_once('/').unwrap_or((path, ""));
    let (namespace, image) = match (uri.get("namespace"), name.split_once('/')) {
        (Some(namespace), _) => (namespace.to_str()?, name),
        (None, Some((namespace, image))) if !namespace.contains('@') => (namespace, image),
        (None, _) => ("", name),
    };
    let parts = [pool, namespace].into_iter().chain((!image.is_empty()).then_some(image));
    location.extend(parts.map(|part| Component::Part(part.into())));
    Some(location)
}

fn locate_path(path: &Path, layers: usize) -> Option<Vec<Component>> {
    let metadata = path.metadata().ok()?;
    let class = match metadata.file_type() {
        kind if kind.is_block_device() => "block",
        kind if kind.is_char_device() => "char",
        _ => return Some(vec![Component::Inode { device: metadata.dev(), inode: metadata.ino() }]),
    };
    let (major, minor) = (major(metadata.rdev()), minor(metadata.rdev()));
    let link = PathBuf::from(format!("/sys/dev/{class}/{major}:{minor}"));
    Some(locate_sysfs_device(&link.canonicalize().unwrap_or(link), layers))
}

/// The location of the device whose sysfs directory is `node`.
fn locate_sysfs_device(node: &Path, layers: usize) -> Vec<Component> {
    let name = node.file_name().unwrap_or_default();
    if let Some(disk) = node.parent().filter(|_| node.join("partition").exists()) {
        let mut location = locate_sysfs_device(disk, layers);
        location.push(Component::Part(name.into()));
        return location;
    }
    let backing_file = || {
        let path = fs::read_to_string(node.join("loop/backing_file")).ok()?;
        locate_path(Path::new(path.trim_end_matches('\n')), layers.checked_sub(1)?)
    };
    // The character device ng0n1 and the block device nvme0n1 are the same namespace.
    let name = name.to_string_lossy();
    let disk = name.strip_prefix("ng").map_or(name.to_string(), |rest| format!("nvme{rest}"));
    backing_file().unwrap_or_else(|| vec![Component::Disk(disk.into())])
}
