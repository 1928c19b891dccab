//! Executes the management calls that `wire::management` defines. A front end carries the bytes.

use super::ServerState;
use super::clients::{ConnectionGuard, DRAIN_TIMEOUT};
use crate::pool::Pool;
use crate::wire::management::fields::{Field, Reader, encode};
use crate::wire::management::{Call, ExportName, verb};
use crate::{Device, Error, ErrorKind, Result};

pub(super) enum Response {
    /// The encoded results, which may be none.
    Records(Vec<Vec<u8>>),
    /// The `attach` call has claimed this device. The string is the volume's name.
    Attached(Device, String),
}

fn records<T: Field>(values: impl IntoIterator<Item = T>) -> Response {
    Response::Records(values.into_iter().map(|value| encode(&value)).collect())
}

/// Decodes and executes the call in `data`. `can_attach` says whether the connection can pass
/// descriptors, which the `attach` call needs.
pub(super) fn execute(
    server: &ServerState,
    guard: &ConnectionGuard<'_>,
    data: &[u8],
    can_attach: bool,
) -> Result<Response> {
    let (call, exports) = (Call::read(&mut Reader(data))?, &server.exports);
    let export = || ExportName::parse(call.subject.as_bytes());
    Ok(match &*call.verb {
        verb::INFO => records([exports.pool()?.info()?]),
        verb::VOLUMES => records(exports.pool()?.volumes()?),
        verb::VOLUME => records([exports.pool()?.volume(&call.subject)?]),
        verb::SNAPSHOTS => records(exports.pool()?.snapshots(&call.subject)?),
        verb::WRITERS => {
            let elsewhere = exports.pool()?.writers(&call.subject)?;
            records(server.clients.writers(&call.subject).into_iter().chain(elsewhere))
        }
        verb::SIZE => records([exports.open(&export()?)?.capacity()]),
        verb::CLAIM => records([exports.claim(&export()?, guard)?.capacity()]),
        verb::ATTACH if can_attach => {
            Response::Attached(exports.claim(&export()?, guard)?, export()?.volume)
        }
        _ => modify_pool(server, guard, exports.pool()?, &call)
            .map(|()| Response::Records(Vec::new()))?,
    })
}

fn modify_pool(
    server: &ServerState,
    guard: &ConnectionGuard<'_>,
    pool: &dyn Pool,
    call: &Call,
) -> Result<()> {
    let Call { verb, subject: volume, snapshot, new_name, size_bytes } = call;
    // A client that has disconnected may still have writes in flight. Wait for them, so that a
    // snapshot or a rollback is ordered after them.
    if !guard.wait_for_disconnected(volume) {
        let seconds = DRAIN_TIMEOUT.as_secs();
        log::warn!(
            "timed out after {seconds} s waiting for a disconnected client's requests on {volume:?}"
        );
    }
    match &**verb {
        verb::CREATE => pool.create(volume, *size_bytes),
        verb::RESIZE => pool.resize(volume, *size_bytes),
        verb::REMOVE => pool.remove(volume).map(|()| server.exports.skip_final_flush(volume)),
        verb::CREATE_SNAPSHOT => pool.create_snapshot(volume, snapshot),
        verb::REMOVE_SNAPSHOT => pool.remove_snapshot(volume, snapshot),
        verb::CHECK_SNAPSHOT_REMOVAL => pool.check_snapshot_removal(volume, snapshot),
        verb::ROLL_BACK => pool.roll_back(volume, snapshot),
        verb::CREATE_CLONE => pool.create_clone(volume, snapshot, new_name),
        _ => {
            Err(Error::new(ErrorKind::Unsupported, format!("unknown management call {verb:.40?}")))
        }
    }?;
    match &**verb {
        verb::RESIZE | verb::ROLL_BACK => server.clients.notify_resize(volume),
        verb::CREATE | verb::CREATE_CLONE | verb::REMOVE => {
            if let Err(error) = server.update_exports() {
                log::warn!("{error}");
            }
        }
        _ => {}
    }
    Ok(())
}
