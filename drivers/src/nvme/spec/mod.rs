//! The data structures and constants of the NVMe specifications, under the specifications' names.
//!
//! Section numbers refer to the Base Specification 2.0, the NVM Command Set 1.0 and the Zoned
//! Namespace Command Set 1.1. The names of 0's based fields, in which 0 means one, end in `_z`.

mod command;
mod completion;
mod identify;
mod log;
pub mod nvm;
#[doc(hidden)]
pub mod registers;
pub mod zns;

pub use command::{Command, DataPointer, DsmRange, admin, io};
pub use completion::{CompletionEntry, Status};
pub use identify::{
    IDENTIFY_BYTES, IdentifyController, IdentifyNamespace, IdentifyNvmController, LbaFormat, cns,
    csi, ctratt, oacs, oncs,
};
pub use log::HealthLog;

/// The namespace id that stands for all namespaces.
pub const ALL_NAMESPACES: u32 = u32::MAX;

/// Encodes a version number as the VS register and Identify report it.
pub const fn version(major: u32, minor: u32) -> u32 {
    major << 16 | minor << 8
}
