//! Management calls, which travel as a private NBD option and so inherit TLS.
//!
//! The option's data is a [`Call`]. The replies are any number of [`RECORD`]s, or
//! one [`FAILURE`], and then NBD's acknowledgement.

pub(super) mod fields;

use blkring_drivers::nbd::wire::{OptionReplyType, OptionType};
use fields::{Field, Reader, encode};

use super::Shared;
use super::clients::Seat;
use super::exports::Wish;
use crate::volume::Pool;
use crate::{Device, Error, ErrorKind, Result};

pub(super) const OPTION: OptionType = OptionType::new(u32::from_be_bytes(*b"blkr"));
pub(super) const RECORD: OptionReplyType = OptionReplyType::new(u32::from_be_bytes(*b"blk+"));
pub(super) const FAILURE: OptionReplyType = OptionReplyType::new(u32::from_be_bytes(*b"blk-"));

/// What a call asks for: a method of [`Pool`], unless it says otherwise.
pub(super) mod verb {
    pub(crate) const INFO: &str = "info";
    pub(crate) const VOLUMES: &str = "volumes";
    pub(crate) const VOLUME: &str = "volume";
    pub(crate) const CREATE: &str = "create";
    pub(crate) const RESIZE: &str = "resize";
    pub(crate) const REMOVE: &str = "remove";
    pub(crate) const SNAPSHOTS: &str = "snapshots";
    pub(crate) const CREATE_SNAPSHOT: &str = "create-snapshot";
    pub(crate) const REMOVE_SNAPSHOT: &str = "remove-snapshot";
    pub(crate) const ROLL_BACK: &str = "roll-back";
    pub(crate) const CREATE_CLONE: &str = "create-clone";
    /// The size of an export.
    pub(crate) const SIZE: &str = "size";
    /// Like `SIZE`, and takes the export as `NBD_OPT_GO` would, until the connection ends.
    pub(crate) const CLAIM: &str = "claim";
    /// Takes an export, and turns the connection into a vhost-user socket for it.
    pub(crate) const ATTACH: &str = "attach";
}

/// Every call has this one shape. What it does not need is empty or zero.
#[derive(Default)]
pub(super) struct Call {
    pub(super) verb: String,
    /// A volume, or an export.
    pub(super) subject: String,
    pub(super) snapshot: String,
    pub(super) new_name: String,
    pub(super) size_bytes: u64,
}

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
    let wish = || Wish::parse(call.subject.as_bytes());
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
