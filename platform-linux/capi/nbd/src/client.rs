//! `struct nbd_handle`: a handle behind a lock, with the callbacks of its commands.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{c_char, c_int};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use blkring::nbd::{Handle, StatusExtent};

use crate::arguments::{OnCompletion, OnExtents, null};
use crate::connect::Subprocess;
use crate::error::{Failure, Result, Returned, c_string};

/// The longest extent that the callback's 32 bits can hold, at any alignment.
const MAX_EXTENT_BYTES: u64 = (1 << 32) - (64 << 10);

pub(crate) struct Shared {
    client: Mutex<Client>,
    /// Outside the lock, for callbacks to use.
    private_data: AtomicUsize,
}

/// Fields are in the order in which libnbd frees them.
pub(crate) struct Callbacks {
    /// With the offset of the request.
    pub(crate) extents: Option<(OnExtents, u64)>,
    pub(crate) completion: OnCompletion,
}

pub(crate) struct Client {
    pub(crate) handle: Handle,
    pub(crate) debug: bool,
    /// Those of the commands in flight, by cookie.
    pub(crate) callbacks: BTreeMap<u64, Callbacks>,
    /// The commands that are complete and have not been retired.
    pub(crate) completed: VecDeque<(u64, Result<()>)>,
    /// Dropped after `handle`, whose closing tells it to end.
    pub(crate) subprocess: Option<Subprocess>,
}

impl Shared {
    /// Does the work of the call `name` under the lock, then runs the callbacks that are due.
    pub(crate) fn call<T: Returned>(
        this: Option<&Self>,
        name: &str,
        work: impl FnOnce(&mut Client) -> Result<T>,
    ) -> T {
        let outcome = this.ok_or_else(|| null("the handle")).and_then(|this| {
            let mut client = this.client.lock().unwrap_or_else(PoisonError::into_inner);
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

/// Lets `callback` see the errno of `result` and replace it. Returns what `callback` does.
fn consult(result: &mut Result<()>, callback: impl FnOnce(&mut c_int) -> c_int) -> c_int {
    let before = result.as_ref().err().map_or(0, |failure| failure.errno);
    let mut errno = before;
    let answer = callback(&mut errno);
    if answer == -1 && errno != 0 && errno != before {
        *result = Err(Failure::new(errno, "a callback failed the command"));
    }
    answer
}

impl Client {
    fn run_callbacks(&mut self) {
        while let Some(finished) = self.handle.pop() {
            let Some(callbacks) = self.callbacks.remove(&finished.cookie) else { continue };
            let mut result = finished.result.map_err(Failure::from).and_then(|extents| {
                let Some((on_extents, offset)) = &callbacks.extents else { return Ok(()) };
                self.report_extents(on_extents, *offset, &extents)
            });
            let OnCompletion { callback, user_data, .. } = callbacks.completion;
            let answer = callback.map(|call| consult(&mut result, |errno| call(user_data, errno)));
            if answer != Some(1) {
                self.completed.push_back((finished.cookie, result));
            }
        }
    }

    /// Calls `on_extents` once for each context.
    pub(crate) fn report_extents(
        &self,
        on_extents: &OnExtents,
        offset: u64,
        extents: &[StatusExtent],
    ) -> Result<()> {
        let call = on_extents.callback.ok_or_else(|| null("the extent callback"))?;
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
            consult(&mut result, |errno| {
                call(data, name.as_ptr(), offset, entries.as_mut_ptr(), count, errno)
            });
        }
        result
    }
}

#[unsafe(no_mangle)]
extern "C" fn nbd_create() -> Box<Shared> {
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
    Box::new(Shared { client: Mutex::new(client), private_data: AtomicUsize::new(0) })
}

#[unsafe(no_mangle)]
extern "C" fn nbd_close(_handle: Option<Box<Shared>>) {}

#[unsafe(no_mangle)]
extern "C" fn nbd_set_private_data(handle: Option<&Shared>, data: usize) -> usize {
    handle.map_or(0, |handle| handle.private_data.swap(data, Ordering::AcqRel))
}

#[unsafe(no_mangle)]
extern "C" fn nbd_get_private_data(handle: Option<&Shared>) -> usize {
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
