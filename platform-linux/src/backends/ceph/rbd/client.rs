//! A shared connection to one Ceph pool, and the librbd calls that need no open image.

#![allow(unsafe_code, reason = "calls librbd's pool-level functions")]

use std::ffi::OsStr;
use std::path::PathBuf;
use std::ptr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::device::OpenImages;
use super::sys::{ConfigOption, ImageSpec, RBD_IMAGE_OPTION_CLONE_FORMAT, Rbd};
use crate::backends::ceph::config::user_name;
use crate::backends::ceph::ffi::{EBLOCKLISTED, c_string, check, copy_string, with_growing_buffer};
use crate::backends::ceph::{Config, Pool};
use crate::sys::open_table::{OpenTable, Registration};
use crate::sys::sync::lock;
use crate::{Error, ErrorKind, RequestError, Result, Uri};

const OPTIONS: [(&str, &str); 6] = [
    // With two threads, Ceph 16 occasionally aborts: one is still finishing the opening of an image
    // when the other has already closed it.
    ("librados_thread_count", "1"),
    // librbd raises the number of librados's threads to this one.
    ("rbd_op_threads", "1"),
    // `object_map.rs` keeps the map valid instead.
    ("rbd_invalidate_object_map_on_timeout", "false"),
    // The cache copies all data, and would hide the writes of other clients.
    ("rbd_cache", "false"),
    // librbd then sends directly from the caller's buffer, and completes a write only once it no
    // longer references that buffer.
    ("rbd_disable_zero_copy_writes", "false"),
    // A removed image that still has clones stays in the trash until the last one is removed.
    (MOVE_PARENT_TO_TRASH, "true"),
];

const MOVE_PARENT_TO_TRASH: &str = "rbd_move_parent_to_trash_on_remove";

/// The time-out of an operation, unless it is configured. Ceph takes up to 26 s to notice that an
/// OSD has stopped answering, and the other replicas must then peer and outwait its read lease. A
/// disk should ride that out, because a file system on it may not survive one failed write.
const DEFAULT_OSD_TIMEOUT: [&str; 2] = ["--default-rados-osd-op-timeout", "120"];

/// The object whose omap lists the images in the trash.
const TRASH: &str = "rbd_trash";

/// With clone format 2, a snapshot can be removed while it has clones.
const CLONE_FORMAT: u64 = 2;

/// The parts of a URI that identify a connection.
#[derive(Clone, PartialEq)]
struct ConnectionKey {
    conf: Option<PathBuf>,
    user: String,
    pool: String,
    namespace: String,
    timeout: Option<Duration>,
}

/// The process's connections, which URIs with the same key share.
static CLIENTS: OpenTable<ConnectionKey, Client> = OpenTable::new();

pub(super) struct Client {
    /// Dropped first rather than last. Two connections to a cluster can coexist, so a new one need
    /// not wait until this one has shut down, which is slow if the cluster is unreachable.
    _registration: Registration,
    pub(super) rbd: &'static Rbd,
    pub(super) pool: Pool,
    /// How long librados allows one operation. Zero is no limit.
    pub(super) timeout: Duration,
    pub(super) devices: OpenImages,
    /// Set once a request has failed because the client is blocklisted. Later requests then fail at
    /// once, because librbd would hold writes forever, waiting for a lock that it cannot get.
    pub(super) blocklist_error: OnceLock<RequestError>,
    key: ConnectionKey,
}

/// The connection for a URI. A blocklisted connection never recovers, so this replaces it with a
/// new one.
pub(super) struct ReconnectingClient(Mutex<Arc<Client>>);

impl ReconnectingClient {
    pub(super) fn connect(uri: &Uri, pool: &str, namespace: &str) -> Result<Self> {
        let key = ConnectionKey {
            conf: uri.get("conf").map(|path| std::path::absolute(path).unwrap_or(path.into())),
            user: user_name(&uri.get("id").map_or("admin".into(), OsStr::to_string_lossy)),
            pool: pool.into(),
            namespace: namespace.into(),
            timeout: uri.get("timeout").map(|_| uri.timeout()).transpose()?,
        };
        Ok(Self(Mutex::new(Client::get_or_connect(key)?)))
    }

    pub(super) fn current(&self) -> Arc<Client> {
        lock(&self.0).clone()
    }

    /// Runs `step`, which must not depend on an image that is already open. If it fails because the
    /// connection is blocklisted, retries it on a new connection.
    pub(super) fn with_reconnect<T>(&self, step: impl Fn(&Arc<Client>) -> Result<T>) -> Result<T> {
        // The first replacement may be a connection that another URI opened and that is blocklisted
        // too, so replace up to twice.
        for _ in 0..2 {
            let old = self.current();
            match step(&old) {
                Err(error) if error.errno() == EBLOCKLISTED => {
                    CLIENTS.evict(&old);
                    let new = Client::get_or_connect(old.key.clone())?;
                    *lock(&self.0) = new;
                }
                outcome => return outcome,
            }
        }
        step(&self.current())
    }
}

impl Client {
    /// Returns this process's connection for `key`, and connects if there is none.
    fn get_or_connect(key: ConnectionKey) -> Result<Arc<Self>> {
        CLIENTS
            .get_or_open(key.clone(), |registration| Self::connect(key, registration).map(Arc::new))
    }

    fn connect(key: ConnectionKey, registration: Registration) -> Result<Self> {
        let rbd = Rbd::load()?;
        let mut config = Config::new(&key.user)?;
        config.parse_args(DEFAULT_OSD_TIMEOUT)?;
        match &key.conf {
            Some(file) => config.read_file(file)?,
            None => config.read_default_file().map_err(|error| error.hint("add ?conf=FILE"))?,
        }
        OPTIONS.iter().try_for_each(|(option, value)| config.set(option, value))?;
        key.timeout.map_or(Ok(()), |timeout| config.set_timeout(timeout))?;
        let cluster = config.connect()?;
        let pool = prepare_pool(rbd, cluster.pool(&key.pool)?, &key.namespace)?;
        let timeout = Duration::from_secs(numeric_option(&pool, "rados_osd_op_timeout")?);
        let (devices, blocklist_error) = (OpenImages::default(), OnceLock::new());
        Ok(Self { _registration: registration, rbd, pool, timeout, devices, blocklist_error, key })
    }

    pub(super) fn pool_name(&self) -> &str {
        &self.key.pool
    }

    pub(super) fn namespace(&self) -> &str {
        &self.key.namespace
    }

    /// Opens any pool of the cluster, in this connection's namespace.
    pub(super) fn open_pool(&self, id: u64) -> Result<Pool> {
        prepare_pool(self.rbd, Pool::open(self.pool.cluster(), id)?, self.namespace())
    }

    /// Fails if the namespace does not exist. A user who is confined to it may not ask, and passes.
    pub(super) fn check_namespace(&self) -> Result<()> {
        if self.namespace().is_empty() {
            return Ok(());
        }
        let (name, mut exists) = (c_string("namespace", self.namespace())?, false);
        // SAFETY: `self.pool` keeps the I/O context open, and the pointers outlive the call.
        match check(unsafe {
            self.rbd.rbd_namespace_exists(self.pool.raw, name.as_ptr(), &mut exists)
        }) {
            Ok(_) if exists => Ok(()),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => {
                let message = format_args!("the Ceph pool has no namespace {:?}", self.namespace());
                Err(Error::new(ErrorKind::NotFound, message)
                    .hint("`rbd namespace create` makes one"))
            }
        }
    }

    /// Whether the user can see an image called `name` in the pool's default namespace.
    pub(super) fn default_namespace_has(&self, name: &str) -> Result<bool> {
        let pool = Pool::open(self.pool.cluster(), self.pool.id())?;
        // These objects exist for an image of format 2 and of format 1.
        for object in [format!("rbd_id.{name}"), format!("{name}.rbd")] {
            match pool.object(object)?.stat().map_err(|error| (error.kind(), error)) {
                Ok(_) => return Ok(true),
                Err((ErrorKind::NotFound | ErrorKind::PermissionDenied, _)) => {}
                Err((_, error)) => return Err(error),
            }
        }
        Ok(false)
    }

    /// Whether librbd will remove an image that has clones. The pool's settings override ours.
    pub(super) fn moves_parents_to_trash(&self) -> Result<bool> {
        let mut count = 0;
        let (mut options, _) = with_growing_buffer::<ConfigOption>(|options| {
            count = options.len() as _;
            // SAFETY: the array has room for `count` entries.
            unsafe {
                self.rbd.rbd_config_pool_list(self.pool.raw, options.as_mut_ptr(), &mut count)
            }
        })?;
        // SAFETY: librbd has filled `count` entries, and their strings are copied before they are
        // freed.
        let value = unsafe {
            let mut filled = options.iter().take(count as usize);
            let option = filled.find(|it| copy_string(it.name) == MOVE_PARENT_TO_TRASH);
            let value = option.map(|it| copy_string(it.value)).unwrap_or_default();
            self.rbd.rbd_config_pool_list_cleanup(options.as_mut_ptr(), count);
            value
        };
        Ok(!value.eq_ignore_ascii_case("false") && value.parse() != Ok(0))
    }

    /// The object size of a new image.
    pub(super) fn object_bytes(&self) -> Result<u64> {
        Ok(1 << numeric_option(&self.pool, "rbd_default_order")?.min(63))
    }

    pub(super) fn image_names(&self) -> Result<Vec<String>> {
        let mut count = 0;
        let (mut images, _) = with_growing_buffer::<ImageSpec>(|images| {
            count = images.len();
            // SAFETY: the array has room for `count` entries.
            unsafe { self.rbd.rbd_list2(self.pool.raw, images.as_mut_ptr(), &mut count) }
        })?;
        // SAFETY: librbd has filled `count` entries, and their strings are copied before they are
        // freed.
        unsafe {
            let names = images.iter().take(count).map(|image| copy_string(image.name)).collect();
            self.rbd.rbd_image_spec_list_cleanup(images.as_mut_ptr(), count);
            Ok(names)
        }
    }

    pub(super) fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        let (name, mut default_order) = (c_string("name", name)?, 0);
        // SAFETY: `self.pool` keeps the I/O context open, and the pointers outlive the call.
        check(unsafe {
            self.rbd.rbd_create(self.pool.raw, name.as_ptr(), size_bytes, &mut default_order)
        })?;
        // Removing an image goes through RBD's trash object, which could not be created once the
        // pool is full. Create it now.
        let _ = self.pool.object(TRASH).and_then(|trash| trash.append(&[]));
        Ok(())
    }

    pub(super) fn create_clone(&self, parent: &str, snapshot: &str, name: &str) -> Result<()> {
        let (parent, snapshot) = (c_string("name", parent)?, c_string("name", snapshot)?);
        let (name, mut options) = (c_string("name", name)?, ptr::null_mut());
        let (rbd, io) = (self.rbd, self.pool.raw);
        // SAFETY: `self.pool` keeps the I/O context open, `options` is used only between its
        // creation and its destruction, and the strings outlive the calls.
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
        // SAFETY: `self.pool` keeps the I/O context open, and the string outlives the call.
        check(unsafe { self.rbd.rbd_remove(self.pool.raw, name.as_ptr()) })?;
        Ok(())
    }
}

/// Selects the namespace, and makes writes to a full pool fail instead of blocking.
fn prepare_pool(rbd: &Rbd, mut pool: Pool, namespace: &str) -> Result<Pool> {
    pool.set_namespace(namespace)?;
    // SAFETY: this function owns the I/O context, so no other thread uses it.
    unsafe { rbd.rados_set_pool_full_try(pool.raw) };
    Ok(pool)
}

/// The value of a numeric option, including any override from the monitors.
fn numeric_option(pool: &Pool, option: &str) -> Result<u64> {
    crate::parse_size(&pool.cluster().0.option(option)?)
}
