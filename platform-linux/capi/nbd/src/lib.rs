//! libnbd's C interface, implemented on [`blkring::nbd::Handle`] and declared in
//! `include/blkring-nbd/libnbd.h`.

/// Exports C functions whose first argument is a handle. Each body gets the locked client and
/// returns a `Result`. A failure is stored as this thread's last error, and the function returns
/// its type's failure value.
macro_rules! calls {
    ($(fn $name:ident($client:ident $(, $argument:ident: $type:ty)*) -> $result:ty $body:block)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(
            handle: Option<&crate::client::NbdHandle> $(, $argument: $type)*
        ) -> $result {
            crate::client::NbdHandle::call(handle, stringify!($name), move |$client| $body)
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
