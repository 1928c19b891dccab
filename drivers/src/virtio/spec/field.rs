//! The integer fields of structures that a driver and a device share.
#![allow(unsafe_code, reason = "volatile loads and stores of memory that the peer also accesses")]

use core::cell::UnsafeCell;

use zerocopy::{FromBytes, IntoBytes};

/// A little-endian integer that the other side of a virtqueue may read or write at any time.
///
/// Each access is one volatile load or store, so a value that has been checked is never fetched a
/// second time. Accesses imply no memory barrier.
#[derive(FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct VolatileLe<T>(UnsafeCell<T>);

macro_rules! accessors {
    ($($word:ty),*) => {$(
        impl VolatileLe<$word> {
            /// Loads the value, in the CPU's byte order.
            #[inline]
            pub fn get(&self) -> $word {
                // SAFETY: the pointer comes from a reference, so it is valid and aligned, and every
                // bit pattern is a valid integer.
                <$word>::from_le(unsafe { self.0.get().read_volatile() })
            }

            /// Stores `value`, which is in the CPU's byte order.
            #[inline]
            pub fn set(&self, value: $word) {
                // SAFETY: the pointer comes from a reference to an `UnsafeCell`, so it is valid for
                // writes and aligned. The type is not `Sync`, so no other thread has the reference.
                unsafe { self.0.get().write_volatile(value.to_le()) }
            }
        }
    )*};
}
accessors!(u16, u32, u64);
