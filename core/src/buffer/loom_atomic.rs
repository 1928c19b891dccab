//! The atomic integer of reference counts and pools when `tests/loom` builds the crate.

use core::sync::atomic::Ordering;
use std::sync::OnceLock;

/// Loom's atomics cannot be made in a `const fn`, so each is made when it is first used. Loom treats
/// that as a write, so a test must use each one before it shares it between threads.
#[derive(Debug)]
pub(super) struct AtomicUsize {
    first_value: usize,
    modelled: OnceLock<loom::sync::atomic::AtomicUsize>,
}

macro_rules! delegate {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        pub(super) fn $name(&self, $($argument: $type),*) -> $result {
            self.modelled.get_or_init(|| self.first_value.into()).$name($($argument),*)
        }
    )*};
}

impl AtomicUsize {
    pub(super) const fn new(first_value: usize) -> Self {
        Self { first_value, modelled: OnceLock::new() }
    }

    delegate! {
        fn load(order: Ordering) -> usize;
        fn store(value: usize, order: Ordering) -> ();
        fn fetch_add(value: usize, order: Ordering) -> usize;
        fn fetch_sub(value: usize, order: Ordering) -> usize;
        fn fetch_or(value: usize, order: Ordering) -> usize;
        fn fetch_update(set: Ordering, fetch: Ordering, update: impl FnMut(usize) -> Option<usize>)
            -> Result<usize, usize>;
    }
}
