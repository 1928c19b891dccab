//! The listening sockets, and the thread that starts a thread for each connection.

use std::collections::BTreeSet;
use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::thread::{self, Scope};
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, Event, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{SocketFlags, accept_with};

use super::clients::Seat;
use super::exports::Exports;
use super::frontends::{nbd, vhost_user};
use super::{Config, Shared};
use crate::sys::deadline::sleep_on;
use crate::sys::net::{address, listen};
use crate::sys::sync::lock;
use crate::wire::management::{ExportName, default_socket, with_port};
use crate::{Context, Error, ErrorKind, Result};

/// How long a listener rests when the process is out of descriptors or memory.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);

/// What a client gets by connecting.
#[derive(Clone, PartialEq, Eq)]
enum Service {
    NbdUnix,
    NbdTcp,
    VhostUser { volume: String },
}

struct Listener {
    socket: OwnedFd,
    service: Service,
    path: Option<PathBuf>,
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A file that stays is harmless: the next server replaces it.
        let _ = self.path.as_ref().map(std::fs::remove_file);
    }
}

type Table = HashMap<RawFd, Listener>;

pub(super) struct Listeners {
    pub(super) socket: Option<PathBuf>,
    pub(super) address: Option<SocketAddr>,
    vhost_directory: Option<PathBuf>,
    epoll: OwnedFd,
    /// Absent once the server has stopped listening.
    table: Mutex<Option<Table>>,
}

impl Listeners {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let mut table = Table::new();
        let mut this = Self {
            socket: config.socket.clone(),
            address: None,
            vhost_directory: config.vhost_user.clone(),
            epoll: epoll::create(CreateFlags::CLOEXEC)?,
            table: Mutex::new(None),
        };
        if let Some(authority) = &config.listen {
            let (socket, address) = listen_tcp(authority, config)
                .context(format_args!("cannot listen on {authority}"))?;
            this.add(&mut table, Listener { socket, service: Service::NbdTcp, path: None })?;
            this.address = Some(address);
        }
        if let Some(directory) = &config.vhost_user {
            listen::make_directory(directory).context(directory.display())?;
        }
        match &config.socket {
            Some(path) => this.add_unix(&mut table, path, Service::NbdUnix)?,
            None if config.listen.is_some() => {}
            None => match this.add_default(&mut table) {
                Ok(path) => this.socket = Some(path),
                Err(error) if config.vhost_user.is_some() => log::warn!("{error}"),
                Err(error) => return Err(error.hint("name another place with --socket")),
            },
        }
        this.table = Mutex::new(Some(table));
        Ok(this)
    }

    fn add_default(&self, table: &mut Table) -> Result<PathBuf> {
        let path = default_socket();
        if let Some(directory) = path.parent() {
            listen::make_directory(directory).context(directory.display())?;
        }
        self.add_unix(table, &path, Service::NbdUnix).map(|()| path)
    }

    fn add_unix(&self, table: &mut Table, path: &Path, service: Service) -> Result<()> {
        let socket = listen::listen_unix(path)
            .context(format_args!("cannot listen on {}", path.display()))?;
        self.add(table, Listener { socket, service, path: Some(path.into()) })
    }

    fn add(&self, table: &mut Table, listener: Listener) -> Result<()> {
        let key = listener.socket.as_raw_fd();
        epoll::add(&self.epoll, &listener.socket, EventData::new_u64(key as u64), EventFlags::IN)?;
        table.insert(key, listener);
        Ok(())
    }

    /// Gives each volume its vhost-user socket, and removes those of volumes that are gone.
    ///
    /// # Errors
    /// The first socket that cannot be made, unless only its name is too long. The others are made.
    pub(super) fn follow(&self, exports: &Exports) -> Result<()> {
        let mut table = lock(&self.table);
        let (Some(directory), Some(table)) = (&self.vhost_directory, &mut *table) else {
            return Ok(());
        };
        let mut missing: BTreeSet<_> = exports.volumes()?.into_iter().collect();
        table.retain(|_, listener| match &listener.service {
            Service::VhostUser { volume } => missing.remove(volume),
            _ => true,
        });
        let mut outcome = Ok(());
        for volume in missing {
            let path = directory.join(format!("{volume}.sock"));
            match self.add_unix(table, &path, Service::VhostUser { volume }) {
                Err(error) if error.errno() == libc::ENAMETOOLONG => log::warn!("{error}"),
                added => outcome = outcome.and(added),
            }
        }
        outcome
    }

    fn accept(&self, key: RawFd) -> Result<(OwnedFd, Service), Errno> {
        let table = lock(&self.table);
        let listener = table.as_ref().and_then(|table| table.get(&key)).ok_or(Errno::AGAIN)?;
        let socket = accept_with(&listener.socket, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK)?;
        Ok((socket, listener.service.clone()))
    }
}

/// Listens on `HOST[:PORT]`. An address beyond loopback needs TLS or `--insecure`.
fn listen_tcp(authority: &str, config: &Config) -> Result<(OwnedFd, SocketAddr)> {
    let addresses = address::lookup(with_port(authority))?;
    let is_local = addresses.iter().all(|address| address.ip().to_canonical().is_loopback());
    if !is_local && config.tls_certificates.is_none() && !config.insecure {
        let message = "an address beyond loopback needs TLS with client certificates";
        let remedy = "give --tls-certificates, or --insecure to let everyone in";
        return Err(Error::new(ErrorKind::PermissionDenied, message).hint(remedy));
    }
    listen::listen_tcp(&addresses)
}

/// Accepts connections until the server stops, and returns when all have ended.
pub(super) fn run(shared: &Shared) {
    let listeners = &shared.listeners;
    thread::scope(|scope| {
        while !shared.is_stopping() {
            let fds = [listeners.epoll.as_fd(), shared.stop_event.as_fd()];
            sleep_on(&mut fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)), None);
            let mut events = [MaybeUninit::<Event>::uninit(); 16];
            let ready = epoll::wait(&listeners.epoll, &mut events, Some(&Timespec::default()));
            for event in ready.iter().flat_map(|(ready, _)| ready.iter()) {
                let started = match listeners.accept(event.data.u64() as RawFd) {
                    Ok((socket, service)) => start(shared, scope, socket, service),
                    Err(Errno::AGAIN | Errno::CONNABORTED) => Ok(()),
                    Err(errno) => {
                        thread::sleep(SHORTAGE_PAUSE);
                        Err(errno.into())
                    }
                };
                if let Err(error) = started {
                    log::warn!("cannot take a connection: {error}");
                }
            }
        }
        *lock(&listeners.table) = None;
    });
}

fn start<'a>(
    shared: &'a Shared,
    scope: &'a Scope<'a, '_>,
    socket: OwnedFd,
    service: Service,
) -> Result<()> {
    let seat = shared.clients.admit(&socket)?;
    let work = move || match serve(shared, &seat, socket, service) {
        Err(error) if error.kind() != ErrorKind::Gone => log::warn!("dropped a client: {error}"),
        _ => {}
    };
    thread::Builder::new().name("blkring-client".into()).spawn_scoped(scope, work)?;
    Ok(())
}

fn serve(shared: &Shared, seat: &Seat<'_>, socket: OwnedFd, service: Service) -> Result<()> {
    match service {
        Service::NbdUnix => nbd::serve(shared, seat, socket, true),
        Service::NbdTcp => nbd::serve(shared, seat, socket, false),
        Service::VhostUser { volume } => {
            let wish = ExportName { volume, ..ExportName::default() };
            let device = shared.exports.take(&wish, seat)?;
            vhost_user::serve(
                shared,
                seat,
                socket,
                device,
                &wish.volume,
                vhost_user::Dialect::Standard,
            )
        }
    }
}
