//! Connecting, negotiating and leaving.

use std::ffi::c_int;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{io, ptr, thread};

use blkring::nbd::{Endpoint, State};

use crate::arguments::{OnExport, Text, Texts, null};
use crate::client::Client;
use crate::error::{Failure, Result, c_string};

const ABANDON_PENDING: u32 = 1 << 16;
/// How long a server that the handle started has to end once its socket is closed.
const SUBPROCESS_GRACE: Duration = Duration::from_secs(30);

/// A server that talks NBD on its standard input and output.
pub(crate) struct Subprocess(Child);

impl Drop for Subprocess {
    fn drop(&mut self) {
        let deadline = Instant::now() + SUBPROCESS_GRACE;
        while let Ok(None) = self.0.try_wait() {
            if Instant::now() >= deadline && self.0.kill().is_err() {
                break;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(error.raw_os_error().unwrap_or(libc::EINVAL), error.to_string())
    }
}

/// The number of a port that is given as a number or as the name of a service.
fn port_number(port: &Text) -> Result<u16> {
    let name = port.utf8()?;
    if name.bytes().all(|byte| byte.is_ascii_digit()) {
        return name.parse().map_err(|_| Failure::invalid(format!("{name:?} is no port")));
    }
    // SAFETY: all zeroes is a valid `addrinfo`.
    let hints = libc::addrinfo { ai_family: libc::AF_INET, ..unsafe { std::mem::zeroed() } };
    let mut found = ptr::null_mut();
    // SAFETY: the arguments are valid. Success gives an IPv4 address, read before it is freed.
    unsafe {
        if libc::getaddrinfo(ptr::null(), port.c_str()?.as_ptr(), &hints, &mut found) != 0 {
            return Err(Failure::invalid(format!("there is no service {name:?}")));
        }
        let number = (*found).ai_addr.cast::<libc::sockaddr_in>().read_unaligned().sin_port;
        libc::freeaddrinfo(found);
        Ok(u16::from_be(number))
    }
}

impl Client {
    fn start_uri(&mut self, uri: &Text) -> Result<&mut Self> {
        self.handle.start_connect_uri(uri.os_str()?)?;
        Ok(self)
    }

    fn start_tcp(&mut self, host: &Text, port: &Text) -> Result<&mut Self> {
        let endpoint = Endpoint::Tcp { host: host.utf8()?.into(), port: port_number(port)? };
        self.handle.start_connect(&endpoint)?;
        Ok(self)
    }

    fn start_unix(&mut self, path: &Text) -> Result<&mut Self> {
        self.handle.start_connect(&Endpoint::Unix(path.os_str()?.into()))?;
        Ok(self)
    }

    fn start_socket(&mut self, fd: c_int) -> Result<&mut Self> {
        self.handle.require(&[State::Created])?;
        // SAFETY: this only asks whether the descriptor is open.
        if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
            return Err(io::Error::last_os_error().into());
        }
        // SAFETY: it is open, and the caller gives it up.
        self.handle.start_on_socket(unsafe { OwnedFd::from_raw_fd(fd) })?;
        Ok(self)
    }

    fn start_command(&mut self, argv: &Texts) -> Result<&mut Self> {
        self.handle.require(&[State::Created])?;
        let argv = argv.os_strs()?;
        let (program, arguments) = argv.split_first().ok_or(Failure::invalid("argv is empty"))?;
        let (ours, theirs) = UnixStream::pair()?;
        let (input, output) = (OwnedFd::from(theirs.try_clone()?), OwnedFd::from(theirs));
        let child = Command::new(program).args(arguments).stdin(input).stdout(output).spawn()?;
        self.subprocess = Some(Subprocess(child));
        self.handle.start_on_socket(ours.into())?;
        Ok(self)
    }

    fn finish_connect(&mut self) -> Result<c_int> {
        done(self.handle.finish_connect())
    }
}

pub(crate) fn done<T>(outcome: std::result::Result<T, impl Into<Failure>>) -> Result<c_int> {
    outcome.map(|_| 0).map_err(Into::into)
}

fn check_flags(flags: u32, known: u32) -> Result<()> {
    if flags & !known == 0 { Ok(()) } else { Err(Failure::invalid("no such flag")) }
}

calls! {
    fn nbd_aio_connect_uri(client, uri: Text) -> c_int { done(client.start_uri(&uri)) }
    fn nbd_aio_connect_unix(client, path: Text) -> c_int { done(client.start_unix(&path)) }
    fn nbd_aio_connect_socket(client, fd: c_int) -> c_int { done(client.start_socket(fd)) }
    fn nbd_aio_connect_command(client, argv: Texts) -> c_int { done(client.start_command(&argv)) }

    fn nbd_aio_connect_tcp(client, host: Text, port: Text) -> c_int {
        done(client.start_tcp(&host, &port))
    }

    fn nbd_connect_uri(client, uri: Text) -> c_int { client.start_uri(&uri)?.finish_connect() }
    fn nbd_connect_unix(client, path: Text) -> c_int { client.start_unix(&path)?.finish_connect() }
    fn nbd_connect_socket(client, fd: c_int) -> c_int { client.start_socket(fd)?.finish_connect() }

    fn nbd_connect_command(client, argv: Texts) -> c_int {
        client.start_command(&argv)?.finish_connect()
    }

    fn nbd_connect_tcp(client, host: Text, port: Text) -> c_int {
        client.start_tcp(&host, &port)?.finish_connect()
    }

    fn nbd_opt_info(client) -> c_int { done(client.handle.info()) }
    fn nbd_opt_go(client) -> c_int { done(client.handle.go()) }
    fn nbd_opt_abort(client) -> c_int { done(client.handle.abort()) }

    fn nbd_opt_list(client, on_export: OnExport) -> c_int {
        let call = on_export.callback.ok_or_else(|| null("the list callback"))?;
        let exports = client.handle.list()?;
        for export in &exports {
            let [name, text] = [&export.name, &export.description].map(|s| c_string(s.as_bytes()));
            call(on_export.user_data, name.as_ptr(), text.as_ptr());
        }
        Ok(exports.len() as c_int)
    }

    fn nbd_aio_disconnect(client, flags: u32) -> c_int {
        check_flags(flags, 0)?;
        done(client.handle.start_shutdown())
    }

    fn nbd_shutdown(client, flags: u32) -> c_int {
        check_flags(flags, ABANDON_PENDING)?;
        if flags & ABANDON_PENDING != 0 {
            client.handle.abandon_pending();
        }
        done(client.handle.shutdown())
    }
}
