//! Whether two URIs lead to the same storage, however they are spelt.

use std::ffi::OsString;
use std::fs;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use blkring::vfio::PciAddress;
use blkring::{Device, Result, Uri, parse_size, server};
use rustix::fs::{major, minor};

use crate::devices;
use crate::failure::refusal;

const CEPH_CONF: &str = "/etc/ceph/ceph.conf";
const NBD_PORT: u16 = 10809;
/// Loop devices and pools can be stacked, but not without end.
const MAX_LAYERS: usize = 8;

/// One step on the way to some storage. A way that starts with all of another leads inside it.
#[derive(PartialEq)]
enum Step {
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

/// Once they are open, it is known which namespace a URI without `nsid` means.
pub(crate) fn check_distinct_devices(from: (&Uri, &Device), to: (&Uri, &Device)) -> Result<()> {
    compare((from.0, Some(from.1)), (to.0, Some(to.1)))
}

fn compare(from: (&Uri, Option<&Device>), to: (&Uri, Option<&Device>)) -> Result<()> {
    let ways = way_to(from.0, from.1, MAX_LAYERS).zip(way_to(to.0, to.1, MAX_LAYERS));
    match ways.filter(|(a, b)| a.iter().zip(b).all(|(a, b)| a.meets(b))) {
        None => Ok(()),
        Some((a, b)) => {
            let how = if a.len() == b.len() { "is the same device" } else { "overlaps it" };
            Err(refusal(format_args!("cannot copy {} onto itself: {} {how}", from.0, to.0)))
        }
    }
}

impl Step {
    fn meets(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Server(a), Self::Server(b)) => a.iter().any(|address| b.contains(address)),
            _ => self == other,
        }
    }
}

/// `None` for storage that nothing else can name, or that does not exist.
fn way_to(uri: &Uri, device: Option<&Device>, layers: usize) -> Option<Vec<Step>> {
    let pci = || Some(vec![Step::Pci(uri.path().to_str()?.parse().ok()?)]);
    let namespace = || {
        let nsid = device.and_then(|device| device.property("nsid"));
        let typed = uri.get("nsid").map(|text| parse_size(&text.to_string_lossy()));
        let typed = typed.transpose().ok()?.map(|nsid| nsid.to_string());
        Some(nsid.map(|nsid| nsid.to_string()).or(typed).unwrap_or_default().into())
    };
    let (mut way, part) = match uri.scheme() {
        "mem" | "null" => return None,
        "virtio-pci" => return pci(),
        "nvme-pci" => (pci()?, namespace()?),
        "nvme-vfio-user" => (way_to_path(uri.path(), layers)?, namespace()?),
        "nbd" | "nbds" | "nbd+unix" | "nbds+unix" => way_to_export(uri)?,
        "rbd" => return way_to_image(uri),
        "server" => return way_to_server(uri),
        "volume" => {
            let pool = Uri::parse(uri.get("pool")?).ok()?;
            (way_to(&pool, None, layers.checked_sub(1)?)?, uri.path().into())
        }
        _ => return way_to_path(uri.path(), layers),
    };
    way.push(Step::Part(part));
    Some(way)
}

fn way_to_export(uri: &Uri) -> Option<(Vec<Step>, OsString)> {
    let (server, export) = devices::nbd_parts(uri);
    // How blkring's server is asked for a volume without taking it.
    let export = export.strip_suffix("?read-only").unwrap_or(&export);
    if uri.scheme().ends_with("+unix") {
        return Some((way_to_path(Path::new(uri.get("socket")?), 0)?, export.into()));
    }
    Some((way_to_host(&server, NBD_PORT)?, export.into()))
}

fn way_to_server(uri: &Uri) -> Option<Vec<Step>> {
    let text = uri.path().to_string_lossy();
    match text.strip_prefix("//").filter(|rest| !rest.starts_with('/')) {
        Some(authority) => way_to_host(authority.trim_end_matches('/'), server::DEFAULT_PORT),
        None if text.is_empty() => way_to_path(&server::default_socket(), 0),
        None => way_to_path(uri.path(), 0),
    }
}

fn way_to_host(authority: &str, default_port: u16) -> Option<Vec<Step>> {
    let host = if authority.is_empty() { "localhost" } else { authority.trim_matches(['[', ']']) };
    let addresses = authority.to_socket_addrs().or_else(|_| (host, default_port).to_socket_addrs());
    Some(vec![Step::Server(addresses.ok()?.collect())])
}

/// A cluster is known by its configuration file.
fn way_to_image(uri: &Uri) -> Option<Vec<Step>> {
    let named = uri.get("conf").map(OsString::from).or_else(|| std::env::var_os("CEPH_CONF"));
    let mut way = way_to_path(Path::new(&named.unwrap_or(CEPH_CONF.into())), 0)?;
    way.extend(uri.path().iter().map(|part| Step::Part(part.into())));
    Some(way)
}

fn way_to_path(path: &Path, layers: usize) -> Option<Vec<Step>> {
    let metadata = path.metadata().ok()?;
    let class = match metadata.file_type() {
        kind if kind.is_block_device() => "block",
        kind if kind.is_char_device() => "char",
        _ => return Some(vec![Step::Inode { device: metadata.dev(), inode: metadata.ino() }]),
    };
    let (major, minor) = (major(metadata.rdev()), minor(metadata.rdev()));
    let link = PathBuf::from(format!("/sys/dev/{class}/{major}:{minor}"));
    Some(way_to_node(&link.canonicalize().unwrap_or(link), layers))
}

/// The way to the device that a directory of sysfs describes.
fn way_to_node(node: &Path, layers: usize) -> Vec<Step> {
    let name = node.file_name().unwrap_or_default();
    if let Some(disk) = node.parent().filter(|_| node.join("partition").exists()) {
        let mut way = way_to_node(disk, layers);
        way.push(Step::Part(name.into()));
        return way;
    }
    let backing_file = || {
        let path = fs::read_to_string(node.join("loop/backing_file")).ok()?;
        way_to_path(Path::new(path.trim_end_matches('\n')), layers.checked_sub(1)?)
    };
    // The namespace ng0n1 is the disk nvme0n1.
    let name = name.to_string_lossy();
    let disk = name.strip_prefix("ng").map_or(name.to_string(), |rest| format!("nvme{rest}"));
    backing_file().unwrap_or_else(|| vec![Step::Disk(disk.into())])
}
