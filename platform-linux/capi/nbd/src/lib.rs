//! The C interface of libnbd, on [`blkring::nbd::Handle`]. `include/blkring-nbd/libnbd.h` declares it.

/// Exports calls that take a handle. Each body has the locked client and gives a `Result`; a
/// failure becomes this thread's error and the return type's failure value.
macro_rules! calls {
    ($(fn $name:ident($client:ident $(, $argument:ident: $type:ty)*) -> $result:ty $body:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(
            handle: Option<&crate::client::Shared> $(, $argument: $type)*
        ) -> $result {
            crate::client::Shared::call(handle, stringify!($name), move |$client| $body)
        }
    )*};
}

mod arguments;
mod client;
mod commands;
mod connect;
mod error;
mod events;
mod export;
mod settings;
