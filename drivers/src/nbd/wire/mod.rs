//! The messages of the NBD protocol as plain data, for clients and servers alike.
//!
//! Names follow `doc/proto.md` of the NBD project, and its `extension-ext-header` branch, without
//! their `NBD_` prefixes. Every integer is big-endian and no structure has padding.
//!
//! This module is public only for blkring's own server and tests. It may change in any release.

/// Declares a big-endian integer type with named values. Unlike an enum, it can also hold any other
/// value that a peer sends.
macro_rules! open_enum {
    ($(#[$doc:meta])* $name:ident($int:ty, $stored:ty) {
        $($(#[$value_doc:meta])* $value:ident = $number:expr,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(transparent)]
        pub struct $name($stored);

        impl $name {
            $($(#[$value_doc])* pub const $value: Self = Self::new($number);)*

            /// The value with this number.
            pub const fn new(number: $int) -> Self {
                Self(<$stored>::new(number))
            }

            /// The number of this value.
            pub const fn get(self) -> $int {
                self.0.get()
            }
        }

        impl core::fmt::Debug for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                match *self {
                    $(Self::$value => f.write_str(stringify!($value)),)*
                    _ => write!(f, "{:#x}", self.get()),
                }
            }
        }
    };
}

/// Declares the layout of a message and asserts its size.
macro_rules! message {
    ($(#[$doc:meta])* $name:ident[$bytes:literal] {
        $($(#[$field_doc:meta])* $field:ident: $type:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(C)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        const _: () = assert!(size_of::<$name>() == $bytes);
    };
}

mod handshake;
mod transmission;

pub use handshake::TransmissionFlags;
pub use transmission::{CommandFlags, CommandType, STATE_HOLE, STATE_ZERO};
// The layouts are for blkring's own server.
#[doc(hidden)]
pub use {handshake::*, transmission::*};

/// The TCP port that IANA assigned to NBD.
pub const DEFAULT_PORT: u16 = 10809;
/// The longest export name, description, context name or message.
pub const MAX_STRING_BYTES: usize = 4096;
/// The largest payload that is safe to use with a peer that has stated no limit.
pub const DEFAULT_MAX_PAYLOAD_BYTES: u32 = 32 << 20;
/// The metadata context that reports which ranges are holes and which read as zeroes.
pub const BASE_ALLOCATION: &str = "base:allocation";
