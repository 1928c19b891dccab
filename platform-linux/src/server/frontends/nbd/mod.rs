//! The server's side of NBD, after `doc/proto.md` of the NBD project.

mod handshake;
mod outbox;
mod transmission;

use std::os::fd::{AsFd, OwnedFd};

use blkring_drivers::nbd::wire::{CommandFlags, CommandType, CompactRequest, Status};
use handshake::Outcome;

use crate::server::Shared;
use crate::server::clients::Seat;
use crate::server::frontends::vhost_user;
use crate::sys::net::listen;
use crate::sys::net::socket::Socket;
use crate::sys::net::transport::Transport;
use crate::{ErrorKind, Limits, RequestError, Result};

/// The id of `base:allocation`, the only metadata context.
const ALLOCATION_CONTEXT: u32 = 1;

/// What a handshake settles.
#[derive(Clone, Copy, Default)]
struct Terms {
    structured_replies: bool,
    block_status: bool,
}

/// Serves one connection to its end.
pub(in crate::server) fn serve(
    shared: &Shared,
    seat: &Seat<'_>,
    socket: OwnedFd,
    is_unix: bool,
) -> Result<()> {
    if is_unix { listen::tune_unix(&socket) } else { listen::tune_tcp(&socket) }?;
    let mut transport = Transport::plain(Socket::adopt(socket)?);
    match handshake::run(shared, seat, &mut transport, is_unix)? {
        Outcome::Transmit(device, terms) => {
            transmission::run(shared, &mut transport, device, terms)?
        }
        Outcome::VhostUser(device, volume) => {
            let socket = transport.socket.as_fd().try_clone_to_owned()?;
            drop(transport);
            return vhost_user::serve(
                shared,
                seat,
                socket,
                device,
                &volume,
                vhost_user::Dialect::Blkring,
            );
        }
        Outcome::Abort => {}
    }
    transport.finish_sending();
    Ok(())
}

/// The alignment that a client must keep. A payload is one buffer, so its length counts twice.
fn block_bytes(limits: &Limits) -> u32 {
    limits.request_alignment.max(limits.buffer_alignment)
}

/// The error for a request that has failed, after "Error values".
#[cold]
fn status_of(request: &CompactRequest, error: RequestError) -> Status {
    let is_fast = request.flags.get() & CommandFlags::FAST_ZERO.bits() != 0;
    let writes = matches!(request.command, CommandType::WRITE | CommandType::WRITE_ZEROES);
    match error.kind() {
        ErrorKind::ReadOnly | ErrorKind::PermissionDenied => Status::EPERM,
        ErrorKind::NoSpace => Status::ENOSPC,
        ErrorKind::OutOfRange if writes => Status::ENOSPC,
        _ if error.errno() == libc::EFBIG => Status::ENOSPC,
        ErrorKind::OutOfMemory => Status::ENOMEM,
        ErrorKind::Unsupported if is_fast => Status::ENOTSUP,
        ErrorKind::Unsupported => Status::EINVAL,
        kind if matches!(kind.errno(), libc::EINVAL | libc::EOVERFLOW) => Status::EINVAL,
        _ => Status::EIO,
    }
}
