//! A connection to one Ceph pool, and the calls that need no open image.

use std::ffi::OsString;
use std::path::PathBuf;
use std::ptr;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use super::device::Registry;
use super::sys::{ImageSpec, RBD_IMAGE_OPTION_CLONE_FORMAT, Rbd};
use crate::backends::ceph::ffi::{EBLOCKLISTED, c_string, check, copy_string, growing};
use crate::backends::ceph::{Config, Pool};
use crate::sys::sync::lock;
use crate::{RequestError, Result, Uri};

const OPTIONS: [(&str, &str); 4] = [
    // With two, Ceph 16 aborts now and then: one thread is still ending an image's opening when
    // the other has closed it.
    ("librados_thread_count", "1"),
    // The cache copies all data, and would hide the writes of other clients.
    ("rbd_cache", "false"),
    // librbd then sends the caller's memory, and completes a write only when it has let go of it.
    ("rbd_disable_zero_copy_writes", "false"),
    // A removed image waits out of sight for its last clone to go.
    ("rbd_move_parent_to_trash_on_remove", "true"),
];

/// The object whose map lists the images in the trash.
const TRASH: &str = "rbd_trash";

/// Clones of this format outlive their snapshot.
const CLONE_FORMAT: u64 = 2;

/// All that a URI says about a connection.
#[derive(Clone, PartialEq)]
struct Address {
    conf: Option<PathBuf>,
    id: OsString,
    pool: String,
    timeout: Option<Duration>,
}

static CLIENTS: Mutex<Vec<Weak<Client>>> = Mutex::new(Vec::new());

pub(super) struct Client {
    pub(super) rbd: &'static Rbd,
    pub(super) pool: Pool,
    /// How long librados allows one operation. Zero is no limit.
    pub(super) timeout: Duration,
    pub(super) devices: Registry,
    /// Set once a request has been refused for it. librbd would keep later writes for ever, waiting
    /// for a lock that it cannot get.
    pub(super) blocklisting: OnceLock<RequestError>,
    address: Address,
}

/// The connection for a URI. One that the cluster has blocklisted stays dead, and is replaced here.
pub(super) struct Line(Mutex<Arc<Client>>);

impl Line {
    pub(super) fn of(uri: &Uri, pool: &str) -> Result<Self> {
        let address = Address {
            conf: uri.get("conf").map(|path| std::path::absolute(path).unwrap_or(path.into())),
            id: uri.get("id").unwrap_or("admin".as_ref()).into(),
            pool: pool.into(),
            timeout: uri.get("timeout").map(|_| uri.timeout()).transpose()?,
        };
        Ok(Self(Mutex::new(Client::at(address)?)))
    }

    pub(super) fn client(&self) -> Arc<Client> {
        lock(&self.0).clone()
    }

    /// Runs a step that needs nothing open, and again on a new connection if this is blocklisted.
    pub(super) fn attempt<T>(&self, step: impl Fn(&Arc<Client>) -> Result<T>) -> Result<T> {
        // The first replacement may be another URI's connection, which is dead as well.
        for _ in 0..2 {
            let old = self.client();
            match step(&old) {
                Err(error) if error.errno() == EBLOCKLISTED => {
                    lock(&CLIENTS).retain(|client| client.as_ptr() != Arc::as_ptr(&old));
                    let new = Client::at(old.address.clone())?;
                    *lock(&self.0) = new;
                }
                outcome => return outcome,
            }
        }
        step(&self.client())
    }
}

impl Client {
    /// The process's connection for `address`, which is made if there is none.
    fn at(address: Address) -> Result<Arc<Self>> {
        // The list is not held while a connection is made or ends, either of which may take long.
        let known = lock(&CLIENTS).clone();
        if let Some(client) =
            known.iter().filter_map(Weak::upgrade).find(|it| it.address == address)
        {
            return Ok(client);
        }
        let client = Arc::new(Self::connect(address)?);
        let mut clients = lock(&CLIENTS);
        clients.retain(|client| client.strong_count() != 0);
        clients.push(Arc::downgrade(&client));
        Ok(client)
    }

    fn connect(address: Address) -> Result<Self> {
        let rbd = Rbd::load()?;
        let mut config = Config::new(&address.id.to_string_lossy())?;
        match &address.conf {
            Some(file) => config.read_file(file)?,
            None => config.read_default_file().map_err(|error| error.hint("add ?conf=FILE"))?,
        }
        OPTIONS.iter().try_for_each(|(option, value)| config.set(option, value))?;
        address.timeout.map_or(Ok(()), |timeout| config.set_timeout(timeout))?;
        let pool = config.connect()?.pool(&address.pool)?;
        // SAFETY: nothing else has the context yet. A full pool now fails writes, not stalls them.
        unsafe { rbd.rados_set_pool_full_try(pool.raw) };
        let timeout = Duration::from_secs(number(&pool, "rados_osd_op_timeout")?);
        let (devices, blocklisting) = (Registry::default(), OnceLock::new());
        Ok(Self { rbd, pool, timeout, devices, blocklisting, address })
    }

    pub(super) fn pool_name(&self) -> &str {
        &self.address.pool
    }

    /// The size of the objects of a new image.
    pub(super) fn object_bytes(&self) -> Result<u64> {
        Ok(1 << number(&self.pool, "rbd_default_order")?.min(63))
    }

    pub(super) fn image_names(&self) -> Result<Vec<String>> {
        let mut count = 0;
        let (mut images, _) = growing::<ImageSpec>(|images| {
            count = images.len();
            // SAFETY: the array has room for `count` entries.
            unsafe { self.rbd.rbd_list2(self.pool.raw, images.as_mut_ptr(), &mut count) }
        })?;
        // SAFETY: librbd has filled `count` entries, whose strings are copied before they are freed.
        unsafe {
            let names = images.iter().take(count).map(|image| copy_string(image.name)).collect();
            self.rbd.rbd_image_spec_list_cleanup(images.as_mut_ptr(), count);
            Ok(names)
        }
    }

    pub(super) fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        let (name, mut default_order) = (c_string("name", name)?, 0);
        // SAFETY: the context is live, and the pointers outlive the call.
        check(unsafe {
            self.rbd.rbd_create(self.pool.raw, name.as_ptr(), size_bytes, &mut default_order)
        })?;
        // Removal passes through RBD's trash, which a pool that has become full could not make.
        let _ = self.pool.object(TRASH).and_then(|trash| trash.append(&[]));
        Ok(())
    }

    pub(super) fn create_clone(&self, parent: &str, snapshot: &str, name: &str) -> Result<()> {
        let (parent, snapshot) = (c_string("name", parent)?, c_string("name", snapshot)?);
        let (name, mut options) = (c_string("name", name)?, ptr::null_mut());
        let (rbd, io) = (self.rbd, self.pool.raw);
        // SAFETY: the options live from the first call to the last, and the strings outlive all.
        check(unsafe {
            rbd.rbd_image_options_create(&mut options);
            rbd.rbd_image_options_set_uint64(options, RBD_IMAGE_OPTION_CLONE_FORMAT, CLONE_FORMAT);
            let result =
                rbd.rbd_clone3(io, parent.as_ptr(), snapshot.as_ptr(), io, name.as_ptr(), options);
            rbd.rbd_image_options_destroy(options);
            result
        })?;
        Ok(())
    }

    pub(super) fn remove(&self, name: &str) -> Result<()> {
        let name = c_string("name", name)?;
        // SAFETY: the context is live, and the string outlives the call.
        check(unsafe { self.rbd.rbd_remove(self.pool.raw, name.as_ptr()) })?;
        Ok(())
    }
}

/// An option's value, in which the monitors have had their say.
fn number(pool: &Pool, option: &str) -> Result<u64> {
    crate::parse_size(&pool.cluster().0.option(option)?)
}
