//! `server:SOCKET` and `server://HOST:PORT`: the pool of a running server.

mod growing;
mod route;

use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::sync::{Arc, LazyLock};

pub(crate) use route::KEYS;
use route::Route;

use crate::backend::Backend;
use crate::backends::OpenDevice;
use crate::pool::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo, check_name};
use crate::wire::management::fields::Field;
use crate::wire::management::{Call, ExportName, verb};
use crate::wire::violation;
use crate::{Context, Device, Error, ErrorKind, Result, Uri};

pub(crate) fn refuse_device(_: &Uri) -> Result<Arc<dyn Backend>> {
    let remedy = "open volume:NAME?pool=server:..., or stop the server to check or format its pool";
    Err(Error::new(ErrorKind::Busy, "a server does not give out its pool's device").hint(remedy))
}

pub(crate) fn open_pool(uri: &Uri, open_device: OpenDevice) -> Result<Arc<dyn Pool>> {
    let pool =
        RemotePool { route: Arc::new(Route::new(uri)?), read_only: uri.read_only()?, open_device };
    pool.info()?;
    Ok(Arc::new(pool))
}

/// Each call makes a connection of its own, so calls need no lock and outlast a restart.
struct RemotePool {
    route: Arc<Route>,
    read_only: bool,
    open_device: OpenDevice,
}

/// The same number throughout a process, and another after a fork.
fn client_id() -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(std::process::id())
}

/// A call about a volume, and perhaps about one of its snapshots.
fn about(verb: &str, volume: &str, snapshot: Option<&str>) -> Result<Call> {
    for name in [volume].into_iter().chain(snapshot) {
        check_name(name).context(format_args!("{:?}", &name[..name.floor_char_boundary(80)]))?;
    }
    let snapshot = snapshot.unwrap_or_default().into();
    Ok(Call { verb: verb.into(), subject: volume.into(), snapshot, ..Call::default() })
}

fn about_export(verb: &str, wish: &ExportName) -> Call {
    Call { verb: verb.into(), subject: wish.to_string(), ..Call::default() }
}

fn only<T: Field>(records: Vec<T>) -> Result<T> {
    records.into_iter().next().ok_or_else(|| violation("the server's answer is empty"))
}

impl RemotePool {
    fn change(&self, call: &Call) -> Result<()> {
        if self.read_only {
            return Err(Error::new(ErrorKind::ReadOnly, "the pool was opened read-only"));
        }
        self.route.call::<u64>(call).map(|_| growing::note_change())
    }

    fn attach(&self, wish: &ExportName) -> Result<Device> {
        let mut transport = self.route.connect()?;
        self.route.call_on::<u64>(&mut transport, &about_export(verb::ATTACH, wish))?;
        (self.open_device)(&self.route.vhost_user(transport.socket.as_fd().try_clone_to_owned()?))
    }

    /// NBD cannot say why it refuses an export, so a call claims it first.
    fn open_nbd(&self, wish: ExportName) -> Result<Device> {
        let mut claim = self.route.connect()?;
        let size_bytes = only(self.route.call_on(&mut claim, &about_export(verb::CLAIM, &wish))?)?;
        let device = (self.open_device)(
            &self.route.nbd(&ExportName { unbounded: true, ..wish.clone() }.to_string()),
        );
        route::take_leave(&mut claim);
        let (route, call) = (self.route.impatient(), about_export(verb::SIZE, &wish));
        growing::wrap(&device?, size_bytes, move || only(route.call(&call)?))
    }
}

impl Pool for RemotePool {
    fn info(&self) -> Result<PoolInfo> {
        only(self.route.call(&Call { verb: verb::INFO.into(), ..Call::default() })?)
    }

    fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        self.route.call(&Call { verb: verb::VOLUMES.into(), ..Call::default() })
    }

    fn volume(&self, name: &str) -> Result<VolumeInfo> {
        only(self.route.call(&about(verb::VOLUME, name, None)?)?)
    }

    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device> {
        let wish = ExportName {
            volume: about(verb::CLAIM, volume, snapshot)?.subject,
            snapshot: snapshot.map(Into::into),
            read_only: self.read_only || access == Access::ReadOnly,
            client: Some(client_id()),
            unbounded: false,
        };
        if self.route.uses_vhost_user { self.attach(&wish) } else { self.open_nbd(wish) }
    }

    fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        self.change(&Call { size_bytes, ..about(verb::CREATE, name, None)? })
    }

    fn resize(&self, name: &str, size_bytes: u64) -> Result<()> {
        self.change(&Call { size_bytes, ..about(verb::RESIZE, name, None)? })
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.change(&about(verb::REMOVE, name, None)?)
    }

    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>> {
        self.route.call(&about(verb::SNAPSHOTS, volume, None)?)
    }

    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        self.change(&about(verb::CREATE_SNAPSHOT, volume, Some(name))?)
    }

    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        self.change(&about(verb::REMOVE_SNAPSHOT, volume, Some(name))?)
    }

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        self.change(&about(verb::ROLL_BACK, volume, Some(snapshot))?)
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        let new_name = about(verb::CREATE, name, None)?.subject;
        self.change(&Call { new_name, ..about(verb::CREATE_CLONE, volume, Some(snapshot))? })
    }
}
