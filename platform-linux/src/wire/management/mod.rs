//! The management protocol. Calls travel as a private NBD option, and so share NBD's sockets and
//! TLS.
//!
//! The option's data is a [`Call`]. The server replies with any number of [`RECORD`]s or with one
//! [`FAILURE`], and then with `NBD_REP_ACK`.

#![cfg_attr(not(feature = "server"), allow(unreachable_pub, reason = "only `server` re-exports"))]

mod address;
mod export_name;
pub(crate) mod fields;

#[cfg(feature = "server")]
pub use address::DEFAULT_PORT;
pub use address::default_socket;
pub(crate) use address::with_port;
use blkring_drivers::nbd::wire::{OptionReplyType, OptionType};
pub(crate) use export_name::ExportName;

/// The NBD option that carries a call.
pub(crate) const OPTION: OptionType = OptionType::new(u32::from_be_bytes(*b"blkr"));
/// The reply type that carries one result.
pub(crate) const RECORD: OptionReplyType = OptionReplyType::new(u32::from_be_bytes(*b"blk+"));
/// The reply type that carries an encoded error.
pub(crate) const FAILURE: OptionReplyType = OptionReplyType::new(u32::from_be_bytes(*b"blk-"));

/// The operations. Those without a comment call the `Pool` method of the same name.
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
    pub(crate) const CHECK_SNAPSHOT_REMOVAL: &str = "check-snapshot-removal";
    pub(crate) const ROLL_BACK: &str = "roll-back";
    pub(crate) const CREATE_CLONE: &str = "create-clone";
    pub(crate) const WRITERS: &str = "writers";
    /// Returns the size of an export in bytes.
    pub(crate) const SIZE: &str = "size";
    /// Like `SIZE`, but also claims the export until the connection ends, as `NBD_OPT_GO` would.
    pub(crate) const CLAIM: &str = "claim";
    /// Claims an export, and switches the connection to vhost-user for it.
    pub(crate) const ATTACH: &str = "attach";
}

/// A management call. All operations use this layout, and leave unused fields empty or zero.
#[derive(Default)]
pub(crate) struct Call {
    pub(crate) verb: String,
    /// A volume's name, or an [`ExportName`] for `SIZE`, `CLAIM` and `ATTACH`.
    pub(crate) subject: String,
    pub(crate) snapshot: String,
    pub(crate) new_name: String,
    pub(crate) size_bytes: u64,
}
