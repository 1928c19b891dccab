//! `blkring serve`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;

use blkring::server::{Config, Server};
use blkring::{Uri, volume};
use clap::{ArgGroup, ValueHint};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::devices;
use crate::failure::CommandResult;
use crate::output::{Out, printable};
use crate::signals::StopSignals;

/// Serve a device or a pool over NBD and vhost-user, until SIGTERM or SIGINT
#[derive(clap::Args)]
#[command(group = ArgGroup::new("what").required(true))]
pub(crate) struct Serve {
    /// The device: a path or a URI
    #[arg(group = "what", value_hint = ValueHint::FilePath)]
    uri: Option<OsString>,
    /// Serve every volume and snapshot of this pool, and accept management commands
    #[arg(long, group = "what", value_hint = ValueHint::FilePath)]
    pool: Option<OsString>,
    /// Listen on this Unix socket [default, without --listen: $BLKRING_SOCKET, or
    /// blkring/server.sock in /run or $XDG_RUNTIME_DIR]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Listen on this TCP address
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Serve vhost-user at DIR/NAME.sock for each volume, or at DIR/disk.sock for a device
    #[arg(long, value_name = "DIR")]
    vhost_user: Option<PathBuf>,
    /// Require TLS with client certificates over TCP; DIR contains ca-cert.pem, server-cert.pem and
    /// server-key.pem
    #[arg(long, value_name = "DIR")]
    tls_certificates: Option<PathBuf>,
    /// Allow a non-loopback address without TLS; anyone who can connect has full access
    #[arg(long, conflicts_with = "tls_certificates")]
    insecure: bool,
    /// Let several clients write to this volume at once; without NAME, to every export
    #[arg(long, value_name = "NAME", num_args = 0..=1, default_missing_value = "")]
    shared: Vec<String>,
}

impl Serve {
    pub(super) fn run(self, _: Out) -> CommandResult {
        let mut config = Config::default();
        (config.socket, config.listen) = (self.socket, self.listen);
        (config.vhost_user, config.shared) = (self.vhost_user, self.shared);
        (config.tls_certificates, config.insecure) = (self.tls_certificates, self.insecure);

        // Raise the limit on open files. If that fails, the server still works, with fewer
        // connections.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        // A server has no other way to report an error that it survives.
        if std::env::var_os("BLKRING_LOG").is_none() {
            log::set_max_level(log::LevelFilter::Error);
        }
        let signals = StopSignals::block();
        let server = match self.pool {
            Some(pool) => Server::pool(volume::open(pool)?, &config),
            None => Server::device(
                devices::open_for_serving(&Uri::parse(self.uri.unwrap_or_default())?)?,
                &config,
            ),
        }?;
        // A closed standard output or an unreachable systemd must not stop the server.
        let _ = print_addresses(&server);
        let _ = notify_systemd();
        signals.wait();
        Ok(server.stop()?)
    }
}

/// Writes whole lines at once, past the command's buffer. Text that stayed in a buffer would fail
/// again when the command ends, and make the exit status look like that of a failed flush.
fn print_addresses(server: &Server) -> io::Result<()> {
    let unix = server.socket().map(|it| format!("server:{}\n", printable(&it.to_string_lossy())));
    let tcp = server.address().map(|address| format!("server://{address}\n"));
    io::stdout().write_all(unix.into_iter().chain(tcp).collect::<String>().as_bytes())
}

/// Tells systemd that the server is ready, as sd_notify(3) does.
fn notify_systemd() -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&name),
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?).map(drop)
}
