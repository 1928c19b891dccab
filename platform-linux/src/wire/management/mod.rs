//! Management calls, which travel as a private NBD option and so inherit TLS.
//!
//! The option's data is a [`Call`]. The replies are any number of [`RECORD`]s, or
//! one [`FAILURE`], and then NBD's acknowledgement.

mod address;
mod export_name;
pub(crate) mod fields;

pub(crate) use address::with_port;
pub use address::{DEFAULT_PORT, default_socket};
use blkring_drivers::nbd::wire::{OptionReplyType, OptionType};
pub(crate) use export_name::ExportName;

pub(crate) const OPTION: OptionType = OptionType::new(u32::from_be_bytes(*b"blkr"));
pub(crate) const RECORD: OptionReplyType = OptionReplyType::new(u32::from_be_bytes(*b"blk+"));
pub(crate) const FAILURE: OptionReplyType = OptionReplyType::new(u32::from_be_bytes(*b"blk-"));

/// What a call asks for: a method of `Pool`, unless it says otherwise.
pub(crate) mod verb {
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
pub(crate) struct Call {
    pub(crate) verb: String,
    /// A volume, or an export.
    pub(crate) subject: String,
    pub(crate) snapshot: String,
    pub(crate) new_name: String,
    pub(crate) size_bytes: u64,
}
