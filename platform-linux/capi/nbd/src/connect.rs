//! Connecting, option negotiation and disconnecting.

#![allow(unsafe_code, reason = "exports C symbols, adopts descriptors and calls getaddrinfo")]

use std::ffi::c_int;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{io, ptr, thread};

use blkring::nbd::{Endpoint, State};

use crate::arguments::{CStringArg, CStringArray, ListCallback, null_argument};
use crate::client::Client;
use crate::error::{Failure, Result, c_string};

const ABANDON_PENDING: u32 = 1 << 16;
/// How long a server subprocess may take to exit after its socket is closed, before it is killed.
const SUBPROCESS_EXIT_TIMEOUT: Duration = Duration::from_secs(30);

/// A server subprocess that speaks NBD on its standard input and output.
pub(crate) struct Subprocess(Child);

impl Drop for Subprocess {
    fn drop(&mut self) {
        let deadline = Instant::now() + SUBPROCESS_EXIT_TIMEOUT;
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

/// Parses a port number, or looks up a service name.
fn port_number(port: &CStringArg) -> Result<u16> {
    let name = port.utf8()?;
    if name.bytes().all(|byte| byte.is_ascii_digit()) {
        return name
            .parse()
            .map_err(|_| Failure::invalid(format!("{name:?} is not a port number")));
    }
    // SAFETY: `addrinfo` contains only integers and raw pointers, for which zero is valid.
    let hints = libc::addrinfo { ai_family: libc::AF_INET, ..unsafe { std::mem::zeroed() } };
    let mut found = ptr::null_mut();
    // SAFETY: the service is a C string, and `hints` and `found` are valid for the call. On success
    // `found` points to an entry whose address is a `sockaddr_in`, because the hints select
    // AF_INET. The port is read before the entry is freed.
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
    fn start_uri(&mut self, uri: &CStringArg) -> Result<&mut Self> {
        self.handle.start_connect_uri(uri.os_str()?)?;
        Ok(self)
    }

    fn start_tcp(&mut self, host: &CStringArg, port: &CStringArg) -> Result<&mut Self> {
        let endpoint = Endpoint::Tcp { host: host.utf8()?.into(), port: port_number(port)? };
        self.handle.start_connect(&endpoint)?;
        Ok(self)
    }

    fn start_unix(&mut self, path: &CStringArg) -> Result<&mut Self> {
        self.handle.start_connect(&Endpoint::Unix(path.os_str()?.into()))?;
        Ok(self)
    }

    fn start_socket(&mut self, fd: c_int) -> Result<&mut Self> {
        self.handle.require(&[State::Created])?;
        // SAFETY: F_GETFD accesses no memory, and only fails if the descriptor is not open.
        if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
            return Err(io::Error::last_os_error().into());
        }
        // SAFETY: `fcntl` showed that the descriptor is open, and `nbd_connect_socket` transfers
        // its ownership to the handle.
        self.handle.start_on_socket(unsafe { OwnedFd::from_raw_fd(fd) })?;
        Ok(self)
    }

    fn start_command(&mut self, argv: &CStringArray) -> Result<&mut Self> {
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
        to_status(self.handle.finish_connect())
    }
}

/// Converts any success to the C return value 0.
pub(crate) fn to_status<T>(outcome: std::result::Result<T, impl Into<Failure>>) -> Result<c_int> {
    outcome.map(|_| 0).map_err(Into::into)
}

fn check_flags(flags: u32, known: u32) -> Result<()> {
    if flags & !known == 0 { Ok(()) } else { Err(Failure::invalid("unknown flag")) }
}

calls! {
    fn nbd_aio_connect_uri(client, uri: CStringArg) -> c_int { to_status(client.start_uri(&uri)) }

    fn nbd_aio_connect_unix(client, path: CStringArg) -> c_int {
        to_status(client.start_unix(&path))
    }

    fn nbd_aio_connect_socket(client, fd: c_int) -> c_int { to_status(client.start_socket(fd)) }

    fn nbd_aio_connect_command(client, argv: CStringArray) -> c_int {
        to_status(client.start_command(&argv))
    }

    fn nbd_aio_connect_tcp(client, host: CStringArg, port: CStringArg) -> c_int {
        to_status(client.start_tcp(&host, &port))
    }

    fn nbd_connect_uri(client, uri: CStringArg) -> c_int {
        client.start_uri(&uri)?.finish_connect()
    }

    fn nbd_connect_unix(client, path: CStringArg) -> c_int {
        client.start_unix(&path)?.finish_connect()
    }

    fn nbd_connect_socket(client, fd: c_int) -> c_int { client.start_socket(fd)?.finish_connect() }

    fn nbd_connect_command(client, argv: CStringArray) -> c_int {
        client.start_command(&argv)?.finish_connect()
    }

    fn nbd_connect_tcp(client, host: CStringArg, port: CStringArg) -> c_int {
        client.start_tcp(&host, &port)?.finish_connect()
    }

    fn nbd_opt_info(client) -> c_int { to_status(client.handle.info()) }
    fn nbd_opt_go(client) -> c_int { to_status(client.handle.go()) }
    fn nbd_opt_abort(client) -> c_int { to_status(client.handle.abort()) }

    fn nbd_opt_list(client, on_export: ListCallback) -> c_int {
        let call = on_export.callback.ok_or_else(|| null_argument("the list callback"))?;
        let exports = client.handle.list()?;
        for export in &exports {
            let [name, text] = [&export.name, &export.description].map(|s| c_string(s.as_bytes()));
            call(on_export.user_data, name.as_ptr(), text.as_ptr());
        }
        Ok(exports.len() as c_int)
    }

    fn nbd_aio_disconnect(client, flags: u32) -> c_int {
        check_flags(flags, 0)?;
        to_status(client.handle.start_shutdown())
    }

    fn nbd_shutdown(client, flags: u32) -> c_int {
        check_flags(flags, ABANDON_PENDING)?;
        if flags & ABANDON_PENDING != 0 {
            client.handle.abandon_pending();
        }
        to_status(client.handle.shutdown())
    }
}
