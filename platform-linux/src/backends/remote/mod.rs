//! The client of a server: the pool behind `server:SOCKET` and `server://HOST:PORT`.
//!
//! Management calls use the private NBD option in `wire::management`. A volume's data goes through
//! the vhost-user or the NBD backend. Nothing here depends on the server's code.

mod client;
mod resizable;

use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::sync::{Arc, LazyLock};

use client::Client;
pub(crate) use client::KEYS;

use crate::backend::Backend;
use crate::backends::OpenDevice;
use crate::pool::{Access, Pool, PoolInfo, SnapshotInfo, VolumeInfo, check_name};
use crate::wire::management::fields::Field;
use crate::wire::management::{Call, ExportName, verb};
use crate::wire::violation;
use crate::{Context, Device, Error, ErrorKind, Result, Uri};

/// A `server:` URI names a pool, so opening it as a device always fails with `Busy`.
pub(crate) fn refuse_device(_: &Uri) -> Result<Arc<dyn Backend>> {
    let hint = "open volume:NAME?pool=server:..., or stop the server to check or format its pool";
    Err(Error::new(ErrorKind::Busy, "a server does not export the device that holds its pool")
        .hint(hint))
}

pub(crate) fn open_pool(uri: &Uri, open_device: OpenDevice) -> Result<Arc<dyn Pool>> {
    let pool = RemotePool {
        client: Arc::new(Client::new(uri)?),
        read_only: uri.read_only()?,
        open_device,
    };
    pool.info()?;
    Ok(Arc::new(pool))
}

/// Each management call opens its own connection, so calls need no lock and keep working after the
/// server restarts.
struct RemotePool {
    client: Arc<Client>,
    read_only: bool,
    open_device: OpenDevice,
}

/// The random `client=` id of this process. It changes after a fork, so a child is another client.
fn client_id() -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(std::process::id())
}

/// Validates the names, and builds a call on a volume or on one of its snapshots.
fn volume_call(verb: &str, volume: &str, snapshot: Option<&str>) -> Result<Call> {
    for name in [volume].into_iter().chain(snapshot) {
        check_name(name).context(format_args!("{:?}", &name[..name.floor_char_boundary(80)]))?;
    }
    let snapshot = snapshot.unwrap_or_default().into();
    Ok(Call { verb: verb.into(), subject: volume.into(), snapshot, ..Call::default() })
}

fn export_call(verb: &str, export: &ExportName) -> Call {
    Call { verb: verb.into(), subject: export.to_string(), ..Call::default() }
}

fn first_record<T: Field>(records: Vec<T>) -> Result<T> {
    records.into_iter().next().ok_or_else(|| violation("the server's response has no record"))
}

impl RemotePool {
    fn modify(&self, call: &Call) -> Result<()> {
        if self.read_only {
            return Err(Error::new(ErrorKind::ReadOnly, "the pool was opened read-only"));
        }
        self.client.call::<u64>(call).map(|_| resizable::invalidate_cached_sizes())
    }

    /// Opens a volume over vhost-user, on the socket that carried the `attach` call.
    fn attach(&self, export: &ExportName) -> Result<Device> {
        let mut transport = self.client.connect()?;
        self.client.call_on::<u64>(&mut transport, &export_call(verb::ATTACH, export))?;
        (self.open_device)(
            &self.client.vhost_user_uri(transport.socket.as_fd().try_clone_to_owned()?),
        )
    }

    /// Opens a volume over NBD. NBD's errors cannot carry the exact cause of a refusal, so a
    /// management call claims the volume first, and holds it until the NBD connection is open.
    fn open_nbd(&self, export: ExportName) -> Result<Device> {
        let mut claim = self.client.connect()?;
        let size_bytes =
            first_record(self.client.call_on(&mut claim, &export_call(verb::CLAIM, &export))?)?;
        let device = (self.open_device)(
            &self.client.nbd_uri(&ExportName { unbounded: true, ..export.clone() }.to_string()),
        );
        client::disconnect(&mut claim);
        let (client, call) = (self.client.with_short_timeout(), export_call(verb::SIZE, &export));
        resizable::wrap(&device?, size_bytes, move || first_record(client.call(&call)?))
    }
}

impl Pool for RemotePool {
    fn info(&self) -> Result<PoolInfo> {
        first_record(self.client.call(&Call { verb: verb::INFO.into(), ..Call::default() })?)
    }

    fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        self.client.call(&Call { verb: verb::VOLUMES.into(), ..Call::default() })
    }

    fn volume(&self, name: &str) -> Result<VolumeInfo> {
        first_record(self.client.call(&volume_call(verb::VOLUME, name, None)?)?)
    }

    fn open(&self, volume: &str, snapshot: Option<&str>, access: Access) -> Result<Device> {
        let export = ExportName {
            volume: volume_call(verb::CLAIM, volume, snapshot)?.subject,
            snapshot: snapshot.map(Into::into),
            read_only: self.read_only || access == Access::ReadOnly,
            client: Some(client_id()),
            unbounded: false,
        };
        if self.client.uses_vhost_user { self.attach(&export) } else { self.open_nbd(export) }
    }

    fn create(&self, name: &str, size_bytes: u64) -> Result<()> {
        self.modify(&Call { size_bytes, ..volume_call(verb::CREATE, name, None)? })
    }

    fn resize(&self, name: &str, size_bytes: u64) -> Result<()> {
        self.modify(&Call { size_bytes, ..volume_call(verb::RESIZE, name, None)? })
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.modify(&volume_call(verb::REMOVE, name, None)?)
    }

    fn snapshots(&self, volume: &str) -> Result<Vec<SnapshotInfo>> {
        self.client.call(&volume_call(verb::SNAPSHOTS, volume, None)?)
    }

    fn create_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        self.modify(&volume_call(verb::CREATE_SNAPSHOT, volume, Some(name))?)
    }

    fn remove_snapshot(&self, volume: &str, name: &str) -> Result<()> {
        self.modify(&volume_call(verb::REMOVE_SNAPSHOT, volume, Some(name))?)
    }

    fn check_snapshot_removal(&self, volume: &str, name: &str) -> Result<()> {
        match self.modify(&volume_call(verb::CHECK_SNAPSHOT_REMOVAL, volume, Some(name))?) {
            // An older server does not know this call.
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            outcome => outcome,
        }
    }

    fn roll_back(&self, volume: &str, snapshot: &str) -> Result<()> {
        self.modify(&volume_call(verb::ROLL_BACK, volume, Some(snapshot))?)
    }

    fn writers(&self, volume: &str) -> Result<Vec<String>> {
        match self.client.call::<String>(&volume_call(verb::WRITERS, volume, None)?) {
            // An older server does not know this call.
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                self.volume(volume).map(|_| Vec::new())
            }
            writers => Ok(writers?.iter().map(|it| it.replace(char::is_control, " ")).collect()),
        }
    }

    fn create_clone(&self, volume: &str, snapshot: &str, name: &str) -> Result<()> {
        let new_name = volume_call(verb::CREATE, name, None)?.subject;
        self.modify(&Call { new_name, ..volume_call(verb::CREATE_CLONE, volume, Some(snapshot))? })
    }
}
