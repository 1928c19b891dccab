//! Carries out the management calls of `wire::management`.

use super::Shared;
use super::clients::Seat;
use crate::pool::Pool;
use crate::wire::management::ExportName;
use crate::wire::management::fields::{Field, Reader, encode};
use crate::wire::management::{Call, verb};
use crate::{Device, Error, ErrorKind, Result};

pub(super) enum Answer {
    Records(Vec<Vec<u8>>),
    Attached(Device, String),
}

fn records<T: Field>(values: impl IntoIterator<Item = T>) -> Answer {
    Answer::Records(values.into_iter().map(|value| encode(&value)).collect())
}

/// Carries out the call in `data`.
pub(super) fn answer(
    shared: &Shared,
    seat: &Seat<'_>,
    data: &[u8],
    can_attach: bool,
) -> Result<Answer> {
    let (call, exports) = (Call::read(&mut Reader(data))?, &shared.exports);
    let wish = || ExportName::parse(call.subject.as_bytes());
    Ok(match &*call.verb {
        verb::INFO => records([exports.pool()?.info()?]),
        verb::VOLUMES => records(exports.pool()?.volumes()?),
        verb::VOLUME => records([exports.pool()?.volume(&call.subject)?]),
        verb::SNAPSHOTS => records(exports.pool()?.snapshots(&call.subject)?),
        verb::SIZE => records([exports.open(&wish()?)?.capacity()]),
        verb::CLAIM => records([exports.take(&wish()?, seat)?.capacity()]),
        verb::ATTACH if can_attach => {
            Answer::Attached(exports.take(&wish()?, seat)?, wish()?.volume)
        }
        _ => change(shared, seat, exports.pool()?, &call).map(|()| Answer::Records(Vec::new()))?,
    })
}

fn change(shared: &Shared, seat: &Seat<'_>, pool: &dyn Pool, call: &Call) -> Result<()> {
    let Call { verb, subject: volume, snapshot, new_name, size_bytes } = call;
    // What a client did before it left comes before this call.
    if !seat.settle(volume) {
        log::warn!("a client that has left still has requests on {volume:?}");
    }
    match &**verb {
        verb::CREATE => pool.create(volume, *size_bytes),
        verb::RESIZE => pool.resize(volume, *size_bytes),
        verb::REMOVE => pool.remove(volume).map(|()| shared.exports.forget(volume)),
        verb::CREATE_SNAPSHOT => pool.create_snapshot(volume, snapshot),
        verb::REMOVE_SNAPSHOT => pool.remove_snapshot(volume, snapshot),
        verb::ROLL_BACK => pool.roll_back(volume, snapshot),
        verb::CREATE_CLONE => pool.create_clone(volume, snapshot, new_name),
        _ => Err(Error::new(ErrorKind::Unsupported, format!("the server has no call {verb:.40?}"))),
    }?;
    match &**verb {
        verb::RESIZE | verb::ROLL_BACK => shared.clients.announce(volume),
        verb::CREATE | verb::CREATE_CLONE | verb::REMOVE => {
            if let Err(error) = shared.listeners.follow(&shared.exports) {
                log::warn!("{error}");
            }
        }
        _ => {}
    }
    Ok(())
}
