//! The one table of URI schemes, and the functions that open a device or a pool by its URI.

use std::ffi::OsStr;
use std::sync::{Arc, Mutex};

use crate::backend::Backend;
use crate::backends::file;
#[cfg(feature = "volume")]
use crate::backends::volume::{self, CheckReport, FormatOptions};
#[cfg(feature = "volume")]
use crate::pool::{Pool, PoolInfo};
use crate::sys::claim::{self, DeviceId, Mode};
use crate::sys::sync::lock;
use crate::uri::{Grammar, is_scheme_name};
use crate::{Context, Device, Error, ErrorKind, Result, Uri};

/// A line of the table. The opener of an optional scheme is compiled only with its cargo feature.
macro_rules! scheme {
    ($name:literal => $opener:expr) => {
        Scheme { name: $name, feature: "", opener: Some($opener) }
    };
    ($name:literal if $feature:literal => $opener:expr) => {
        Scheme {
            name: $name,
            feature: $feature,
            #[cfg(feature = $feature)]
            opener: Some($opener),
            #[cfg(not(feature = $feature))]
            opener: None,
        }
    };
}

#[rustfmt::skip]
const SCHEMES: &[Scheme] = {
    use crate::backends::*;
    #[cfg(any(feature = "stripe", feature = "crypt"))]
    use crate::layers::*;
    &[
        scheme!("file" => device(file::KEYS, file::open)),
        scheme!("mem" => device(mem::RAM_KEYS, mem::open_ram)),
        scheme!("null" => device(mem::NULL_KEYS, mem::open_null)),
        scheme!("nvme-pci" if "nvme-pci" => device(nvme::pci::KEYS, nvme::pci::open)),
        scheme!("nvme-uring" if "nvme-uring" => device(nvme::uring::KEYS, nvme::uring::open)),
        scheme!("nvme-vfio-user" if "nvme-vfio-user" => device(nvme::KEYS, nvme::vfio_user::open)),
        scheme!("virtio-pci" if "virtio-pci" => device(virtio::pci::KEYS, virtio::pci::open)),
        scheme!("vhost-user" if "vhost-user" =>
            device(virtio::options::VHOST_USER_KEYS, virtio::vhost_user::open)),
        scheme!("vhost-vdpa" if "vhost-vdpa" => device(virtio::options::KEYS, virtio::vdpa::open)),
        scheme!("nbd" if "nbd" => device(nbd::KEYS, nbd::open)),
        // With NBD but without TLS, these two still parse, and the backend names the missing feature.
        scheme!("nbds" if "nbd" => device(nbd::KEYS, nbd::open)).needs("nbd-tls"),
        scheme!("nbd+unix" if "nbd" => device(nbd::KEYS, nbd::open)),
        scheme!("nbds+unix" if "nbd" => device(nbd::KEYS, nbd::open)).needs("nbd-tls"),
        scheme!("volume" if "volume" =>
            device(volume::KEYS, |uri| volume::open(uri, |pool| open_pool(pool)))),
        scheme!("server" if "remote" => device(remote::KEYS, remote::refuse_device)
            .pool(|uri| Some(remote::open_pool(uri, Uri::open)))),
        scheme!("rbd" if "ceph" => device(ceph::rbd::KEYS, ceph::rbd::open_image)
            .pool(|uri| ceph::rbd::names_pool(uri).then(|| ceph::rbd::open_pool(uri)))),
        scheme!("stripe" if "stripe" => layer(stripe::KEYS, |uri| stripe::open(uri, uri.open_devices()?))),
        scheme!("crypt" if "crypt" => layer(crypt::KEYS, |uri| crypt::open(uri, uri.open_devices()?))),
    ]
};

/// The schemes that the program has added.
static REGISTERED: Mutex<Vec<Scheme>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
struct Scheme {
    /// The part of a URI before the colon.
    name: &'static str,
    /// The cargo feature to name in the error if this build lacks the scheme.
    feature: &'static str,
    /// `None` if this build lacks the scheme.
    opener: Option<Opener>,
}

impl Scheme {
    const fn needs(self, feature: &'static str) -> Self {
        Self { feature, ..self }
    }
}

/// Opens a device. The caller names the URI in an error, and enforces `read-only`.
type OpenBackend = fn(&Uri) -> Result<Arc<dyn Backend>>;

/// Opens a pool that the backend manages itself. Returns `None` if the URI names a device, which
/// may then hold a pool in blkring's own format.
#[cfg(feature = "volume")]
type OpenPool = fn(&Uri) -> Option<Result<Arc<dyn Pool>>>;

/// How to open the URIs of one scheme.
#[derive(Clone, Copy)]
struct Opener {
    /// The keys that the scheme takes besides the common ones. Any other is refused before opening.
    keys: &'static [&'static str],
    device: OpenDevice,
    #[cfg(feature = "volume")]
    pool: OpenPool,
}

#[derive(Clone, Copy)]
enum OpenDevice {
    Backend(OpenBackend),
    /// A function of the public interface, which cannot name a `Backend`.
    Device(fn(&Uri) -> Result<Device>),
}

const fn device(keys: &'static [&'static str], open: OpenBackend) -> Opener {
    Opener::new(keys, OpenDevice::Backend(open))
}

const fn layer(keys: &'static [&'static str], open: fn(&Uri) -> Result<Device>) -> Opener {
    Opener::new(keys, OpenDevice::Device(open))
}

impl Opener {
    const fn new(keys: &'static [&'static str], device: OpenDevice) -> Self {
        Self {
            keys,
            device,
            #[cfg(feature = "volume")]
            pool: |_| None,
        }
    }

    #[cfg(any(feature = "remote", feature = "ceph"))]
    const fn pool(self, pool: OpenPool) -> Self {
        Self { pool, ..self }
    }
}

/// Adds a URI scheme to this process, for a [layer](crate::layer) or any other device.
///
/// `keys` are the lower-case keys that it takes besides `read-only` and `exclusive`, which blkring
/// enforces. A URI with any other key is refused before `open` is called.
///
/// # Errors
/// `AlreadyExists` if the name is taken. `InvalidInput` unless it is a lower-case letter followed by
/// lower-case letters, digits, `+`, `-` and `_`.
pub fn register_scheme(
    name: &'static str,
    keys: &'static [&'static str],
    open: fn(&Uri) -> Result<Device>,
) -> Result<()> {
    if !is_scheme_name(name) || name.contains(char::is_uppercase) {
        let message = format!("{name:?} is not a lower-case name of a URI scheme");
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    let mut registered = lock(&REGISTERED);
    if SCHEMES.iter().chain(&*registered).any(|scheme| scheme.name == name) {
        return Err(Error::new(ErrorKind::AlreadyExists, format!("the scheme {name:?} exists")));
    }
    registered.push(Scheme { name, feature: "", opener: Some(layer(keys, open)) });
    Ok(())
}

fn schemes() -> impl Iterator<Item = Scheme> {
    SCHEMES.iter().copied().chain(lock(&REGISTERED).clone())
}

fn find(name: &str) -> Option<Scheme> {
    schemes().find(|scheme| scheme.name == name)
}

/// For a scheme that this build lacks, the error that names its cargo feature.
fn unavailable(name: &str) -> Option<Error> {
    let feature = find(name).filter(|scheme| scheme.opener.is_none())?.feature;
    let message = format!("the scheme {name:?} needs blkring's cargo feature {feature:?}");
    Some(Error::new(ErrorKind::Unsupported, message))
}

fn parse(text: &OsStr, may_be_new: bool) -> Result<Uri> {
    let built = schemes().filter(|scheme| scheme.opener.is_some());
    let schemes: Vec<_> = built.map(|scheme| scheme.name).collect();
    Grammar { schemes: &schemes, file_keys: file::KEYS, unavailable }.parse(text, may_be_new)
}

/// The methods that need to know the schemes.
impl Uri {
    /// Parses a URI, or the path of a file or block device.
    ///
    /// # Errors
    /// If it is empty, is a `file:` URI with no path or with a host, or has an unknown scheme and
    /// is not the name of a file.
    pub fn parse(text: impl AsRef<OsStr>) -> Result<Self> {
        parse(text.as_ref(), false)
    }

    /// Like [`parse`](Self::parse), for a name that may be a file that does not exist yet.
    ///
    /// # Errors
    /// As `parse`, except that an unknown scheme is an error only if it looks like a misspelt URI.
    pub fn parse_destination(text: impl AsRef<OsStr>) -> Result<Self> {
        parse(text.as_ref(), true)
    }

    /// Opens the device. With `exclusive=on` it first claims the storage, as `docs/claim.md`
    /// describes, and holds the claim until the device and its queues are gone.
    ///
    /// # Errors
    /// If a key or a value is wrong, or the device cannot be opened. With `exclusive=on`, `Busy` if
    /// the storage is in use.
    pub fn open(&self) -> Result<Device> {
        let open = || {
            let (opener, read_only) = (self.opener()?, self.read_only()?);
            let uri = if self.exclusive()? == Some(true) { &self.take_claim()? } else { self };
            let backend = match opener.device {
                OpenDevice::Backend(open) => open(uri)?,
                OpenDevice::Device(open) => {
                    return open(uri)?.reopen(read_only, uri.held_claim().cloned());
                }
            };
            // A name cannot be shared, so a device that turns out to be read-only gives it up.
            let keeps_claim = uri.scheme() == "file" || uri.has_fd() || !backend.limits().read_only;
            let claim = uri.held_claim().filter(|_| keeps_claim).cloned();
            Device::with_claim(backend, read_only, claim)
        };
        open().context(format_args!("cannot open {self}"))
    }

    /// Opens the URI in each `device` key, in order, for a layer. They are read-only if this URI is,
    /// and are claimed if it is.
    ///
    /// # Errors
    /// If two of them name the same device, or one cannot be opened.
    pub fn open_devices(&self) -> Result<Vec<Device>> {
        let mut uris = self.get_all("device").map(Self::parse).collect::<Result<Vec<_>>>()?;
        // A URI with no identity, such as a missing file, gets its error when it is opened.
        let ids: Vec<_> =
            uris.iter().map(|it| it.device_id().unwrap_or(DeviceId::Private)).collect();
        for (index, id) in ids.iter().enumerate().filter(|(_, id)| **id != DeviceId::Private) {
            if let Some(earlier) = ids[..index].iter().position(|other| other == id) {
                let message = format!("{} and {} are the same device", uris[earlier], uris[index]);
                return Err(Error::new(ErrorKind::InvalidInput, message));
            }
        }
        for uri in &mut uris {
            if self.read_only()? {
                *uri = uri.clone().with("read-only", "on");
            }
            if self.held_claim().is_some() && uri.exclusive()?.is_none() {
                *uri = uri.claim()?;
            }
        }
        uris.iter().map(Self::open).collect()
    }

    /// Claims the storage as `exclusive=on` does, without opening it. The claim lasts as long as the
    /// returned URI and the devices that are opened from it. `Busy` means that the storage is in use.
    #[doc(hidden)]
    pub fn claim(&self) -> Result<Self> {
        self.opener().and_then(|_| self.take_claim()).context(format_args!("cannot open {self}"))
    }

    /// Finds the scheme's opener, and checks the keys against it.
    fn opener(&self) -> Result<Opener> {
        let Some(opener) = find(self.scheme()).and_then(|scheme| scheme.opener) else {
            let unknown = || Error::new(ErrorKind::Unsupported, "there is no such scheme");
            return Err(unavailable(self.scheme()).unwrap_or_else(unknown));
        };
        self.check_keys(opener.keys).map(|()| opener)
    }

    fn take_claim(&self) -> Result<Self> {
        if self.held_claim().is_some() {
            return Ok(self.clone());
        }
        let mode = if self.read_only()? { Mode::SharedRead } else { Mode::Write };
        let id = self.as_rbd_image().as_ref().unwrap_or(self).device_id()?;
        let claimed = claim::take(self, &id, mode).map_err(explain_busy)?;
        if mode == Mode::Write {
            self.check_no_remote_writer()?;
        }
        Ok(claimed)
    }

    /// Refuses storage whose server knows of a writer that a claim on this machine would not see.
    fn check_no_remote_writer(&self) -> Result<()> {
        #[cfg(feature = "ceph")]
        if let Some(image) = self.as_rbd_image().or((self.scheme() == "rbd").then(|| self.clone()))
        {
            return crate::backends::ceph::rbd::claim::check_no_writer(&image)
                .map_err(explain_busy);
        }
        Ok(())
    }

    /// The pool of a `volume:` URI. If it is missing or invalid, opening the volume reports that.
    fn pool_of_volume(&self) -> Option<Self> {
        Self::parse(self.get("pool").filter(|_| self.scheme() == "volume")?).ok()
    }

    /// The `rbd:` URI of the same image, if this is a volume of a Ceph pool.
    fn as_rbd_image(&self) -> Option<Self> {
        let pool = self.pool_of_volume()?;
        let is_ceph_pool = pool.scheme() == "rbd" && pool.path().iter().count() == 1;
        is_ceph_pool.then(|| pool.clone().with_path(pool.path().join(self.path())))
    }

    fn device_id(&self) -> Result<DeviceId> {
        #[cfg(feature = "volume")]
        if self.scheme() == "volume" {
            // A server admits one writer by itself, unless it was told that the volume is shared.
            let pool = self.pool_of_volume().filter(|pool| pool.scheme() != "server");
            let pool = pool.and_then(|pool| DeviceId::of(&pool).ok());
            return Ok(pool.map_or(DeviceId::Private, |pool| pool.volume(self.path())));
        }
        DeviceId::of(self)
    }
}

fn explain_busy(error: Error) -> Error {
    if error.kind() == ErrorKind::Busy { error.context("it is in use") } else { error }
}

/// Opens the device that a path or a URI names. [`Uri`] describes the syntax.
///
/// It does not check whether the storage is in use, unless the URI has `exclusive=on`.
///
/// # Errors
/// If the URI is wrong or the device cannot be opened. The message names the cause.
pub fn open(uri: impl AsRef<OsStr>) -> Result<Device> {
    Uri::parse(uri)?.open()
}

/// Opens the pool on the device that a path or a URI names, for writing if that is allowed.
///
/// The process owns the pool until it has dropped the result and every volume. Until then, this
/// function and `volume:` URIs return the same pool again. `server:SOCKET` and `server://HOST:PORT`
/// name the pool of a running server, and `rbd:POOL?conf=FILE` names a Ceph pool (see
/// `docs/rbd.md`). Any number of processes can share those.
///
/// # Errors
/// `Busy` if another process owns the pool. Otherwise as
/// [`open_device`](crate::volume::open_device).
#[cfg(feature = "volume")]
pub fn open_pool(pool: impl AsRef<OsStr>) -> Result<Arc<dyn Pool>> {
    let uri = Uri::parse(pool)?;
    let opener = find(uri.scheme()).and_then(|scheme| scheme.opener);
    opener
        .and_then(|opener| (opener.pool)(&uri))
        .unwrap_or_else(|| volume::open_pool(&uri, Uri::open))
        .context(format_args!("cannot open pool {uri}"))
}

/// Verifies every invariant of the pool on the device that a path or a URI names, which it
/// opens read-only. Damage is listed in the report, and is not an error.
///
/// # Errors
/// `Busy` if the pool is open. Otherwise as [`check_device`](crate::volume::check_device).
#[cfg(feature = "volume")]
pub fn check_pool(pool: impl AsRef<OsStr>) -> Result<CheckReport> {
    let uri = Uri::parse(pool)?.with("read-only", "on");
    volume::check(&uri, Uri::open).context(format_args!("cannot check pool {uri}"))
}

/// Makes an empty pool on the device that a path or a URI names. A missing file is made, sparse
/// and with mode 0600, unless it would be in /dev.
///
/// # Errors
/// `Busy` if the device is in use, even with `force`. Otherwise as
/// [`format_device`](crate::volume::format_device).
#[cfg(feature = "volume")]
pub fn format_pool(device: impl AsRef<OsStr>, options: FormatOptions) -> Result<PoolInfo> {
    let uri = Uri::parse_destination(device)?;
    uri.check_no_remote_writer().context(format_args!("cannot format {uri}"))?;
    volume::format(&uri, options, Uri::open)
}

#[cfg(any(feature = "nvme-pci", feature = "nvme-uring", feature = "nvme-vfio-user"))]
impl crate::backends::nvme::Admin {
    /// Opens the controller that a URI names. This works even if it has no namespace that could be
    /// opened as a device.
    ///
    /// # Errors
    /// `InvalidInput` if the URI is not an NVMe one, and the errors of [`open`].
    pub fn open(uri: impl AsRef<OsStr>) -> Result<Self> {
        Self::from_uri(&Uri::parse(uri)?)
    }

    /// Like [`open`](Self::open), for a URI that has been parsed.
    ///
    /// # Errors
    /// As for [`open`](Self::open).
    pub fn from_uri(uri: &Uri) -> Result<Self> {
        Self::open_with(uri, Uri::open)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_optional_scheme_names_a_feature_that_exists() {
        let manifest = include_str!("../Cargo.toml");
        for scheme in SCHEMES.iter().filter(|it| !["file", "mem", "null"].contains(&it.name)) {
            assert!(manifest.contains(&format!("\n{} = [", scheme.feature)), "{}", scheme.name);
        }
    }
}
