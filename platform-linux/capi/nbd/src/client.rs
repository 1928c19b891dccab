//! `struct nbd_handle`: a [`Handle`] behind a mutex, with the callbacks of its commands.

#![allow(unsafe_code, reason = "exports C symbols with `no_mangle`")]

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{c_char, c_int};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use blkring::nbd::{Handle, StatusExtent};
use blkring_capi_common::lock;

use crate::arguments::{CompletionCallback, ExtentCallback, null_argument};
use crate::connect::Subprocess;
use crate::error::{Failure, Result, ReturnValue, c_string};

/// The longest extent that fits the callback's 32-bit length and is a multiple of every possible
/// minimum block size.
const MAX_EXTENT_BYTES: u64 = (1 << 32) - (64 << 10);

pub(crate) struct NbdHandle {
    client: Mutex<Client>,
    /// Kept outside the mutex, so that callbacks can use it while the mutex is held.
    private_data: AtomicUsize,
}

/// The fields are declared, and so dropped, in the order in which libnbd frees them.
pub(crate) struct Callbacks {
    /// The extent callback of a block status command, and the offset of that command.
    pub(crate) extents: Option<(ExtentCallback, u64)>,
    pub(crate) completion: CompletionCallback,
}

pub(crate) struct Client {
    pub(crate) handle: Handle,
    pub(crate) debug: bool,
    /// The callbacks of the commands in flight, by cookie.
    pub(crate) callbacks: BTreeMap<u64, Callbacks>,
    /// The commands that are complete and have not been retired.
    pub(crate) completed: VecDeque<(u64, Result<()>)>,
    /// Declared after `handle`, because closing the handle's socket is what makes the server exit.
    pub(crate) subprocess: Option<Subprocess>,
}

impl NbdHandle {
    /// Runs `work` for the C function `name` with the mutex held, then runs the callbacks of
    /// completed commands. A failure is recorded as this thread's last error.
    pub(crate) fn call<T: ReturnValue>(
        this: Option<&Self>,
        name: &str,
        work: impl FnOnce(&mut Client) -> Result<T>,
    ) -> T {
        let outcome = this.ok_or_else(|| null_argument("the handle")).and_then(|this| {
            let mut client = lock(&this.client);
            let outcome = work(&mut client);
            client.run_callbacks();
            if let (Err(failure), true) = (&outcome, client.debug) {
                eprintln!("libblkring-nbd: debug: {name}: {}", failure.message);
            }
            outcome
        });
        outcome.unwrap_or_else(|failure| {
            failure.record(name);
            T::FAILED
        })
    }
}

/// Calls `callback` with the errno of `result`, and returns its return value. If that is -1 and the
/// callback stored a different non-zero errno, `result` becomes that error.
fn call_with_errno(result: &mut Result<()>, callback: impl FnOnce(&mut c_int) -> c_int) -> c_int {
    let before = result.as_ref().err().map_or(0, |failure| failure.errno);
    let mut errno = before;
    let returned = callback(&mut errno);
    if returned == -1 && errno != 0 && errno != before {
        *result = Err(Failure::new(errno, "a callback failed the command"));
    }
    returned
}

impl Client {
    fn run_callbacks(&mut self) {
        while let Some(finished) = self.handle.pop() {
            let Some(callbacks) = self.callbacks.remove(&finished.cookie) else { continue };
            let mut result = finished.result.map_err(Failure::from).and_then(|extents| {
                let Some((on_extents, offset)) = &callbacks.extents else { return Ok(()) };
                self.report_extents(on_extents, *offset, &extents)
            });
            let CompletionCallback { callback, user_data, .. } = callbacks.completion;
            let returned =
                callback.map(|call| call_with_errno(&mut result, |errno| call(user_data, errno)));
            if returned != Some(1) {
                self.completed.push_back((finished.cookie, result));
            }
        }
    }

    /// Calls `on_extents` once for each context.
    pub(crate) fn report_extents(
        &self,
        on_extents: &ExtentCallback,
        offset: u64,
        extents: &[StatusExtent],
    ) -> Result<()> {
        let call = on_extents.callback.ok_or_else(|| null_argument("the extent callback"))?;
        let mut result = Ok(());
        for extents in extents.chunk_by(|a, b| a.context == b.context) {
            let mut entries = Vec::new();
            for extent in extents {
                let length = u32::try_from(extent.length);
                entries.extend([length.unwrap_or(MAX_EXTENT_BYTES as u32), extent.state as u32]);
                if length.is_err() {
                    break;
                }
            }
            let name = c_string(self.handle.options().contexts[extents[0].context].as_bytes());
            let (data, count) = (on_extents.user_data, entries.len());
            call_with_errno(&mut result, |errno| {
                call(data, name.as_ptr(), offset, entries.as_mut_ptr(), count, errno)
            });
        }
        result
    }
}

#[unsafe(no_mangle)]
extern "C" fn nbd_create() -> Box<NbdHandle> {
    let mut handle = Handle::new();
    if let Ok(options) = handle.options_mut() {
        options.uri_may_name_files = false;
    }
    let client = Client {
        handle,
        debug: std::env::var_os("LIBNBD_DEBUG").is_some_and(|value| value == "1"),
        callbacks: BTreeMap::new(),
        completed: VecDeque::new(),
        subprocess: None,
    };
    Box::new(NbdHandle { client: Mutex::new(client), private_data: AtomicUsize::new(0) })
}

#[unsafe(no_mangle)]
extern "C" fn nbd_close(_handle: Option<Box<NbdHandle>>) {}

#[unsafe(no_mangle)]
extern "C" fn nbd_set_private_data(handle: Option<&NbdHandle>, data: usize) -> usize {
    handle.map_or(0, |handle| handle.private_data.swap(data, Ordering::AcqRel))
}

#[unsafe(no_mangle)]
extern "C" fn nbd_get_private_data(handle: Option<&NbdHandle>) -> usize {
    handle.map_or(0, |handle| handle.private_data.load(Ordering::Acquire))
}

calls! {
    fn nbd_get_package_name(_client) -> *const c_char { Ok(c"blkring".as_ptr()) }
    fn nbd_supports_tls(_client) -> c_int { Ok(1) }
    fn nbd_supports_uri(_client) -> c_int { Ok(1) }

    fn nbd_get_version(_client) -> *const c_char {
        Ok(concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast())
    }
}
