//! The system's libnbd, loaded at run time so that the benchmarks build without it.

#![allow(unsafe_code, reason = "loads libnbd with dlopen and calls its C functions")]

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};

use blkring_benches::Result;
use blkring_benches::workload::Workload;

use crate::meter::Meter;

type Handle = *mut c_void;

/// libnbd's `nbd_completion_callback`, with the slot number as its user data.
#[repr(C)]
struct Callback {
    call: unsafe extern "C" fn(slot: usize, error: *mut c_int) -> c_int,
    slot: usize,
    free: usize,
}

type Transfer = unsafe extern "C" fn(Handle, *mut u8, usize, u64, Callback, u32) -> i64;

thread_local! {
    static FINISHED: RefCell<Vec<(usize, c_int)>> = const { RefCell::new(Vec::new()) };
}

unsafe extern "C" fn on_completion(slot: usize, error: *mut c_int) -> c_int {
    // SAFETY: libnbd passes a pointer to the command's errno that is valid during the callback.
    FINISHED.with_borrow_mut(|finished| finished.push((slot, unsafe { *error })));
    // Returning 1 tells libnbd to retire the command.
    1
}

/// Looks up the function `name` in libnbd.
///
/// # Safety
/// `F` must be the function pointer type that libnbd.h declares for `name`.
unsafe fn function<F: Copy>(name: &CStr) -> Result<F> {
    // SAFETY: both names are NUL-terminated. The address is not null, and the caller guarantees
    // that `F` is the matching function pointer type, which has the size of an address.
    unsafe {
        let library = libc::dlopen(c"libnbd.so.0".as_ptr(), libc::RTLD_NOW);
        let address = libc::dlsym(library, name.as_ptr());
        if address.is_null() {
            Err(format!("no {name:?} in libnbd").into())
        } else {
            Ok(std::mem::transmute_copy(&address))
        }
    }
}

pub(crate) fn run(uri: &str, workload: &Workload) -> Result<serde_json::Value> {
    let Workload { depth, block_bytes, write, .. } = *workload;
    let mut memory = vec![0u8; depth * block_bytes];
    let (memory, uri) = (memory.as_mut_ptr(), CString::new(uri)?);
    // SAFETY: the function types match libnbd.h. Each slot's buffer lies within `memory`, and is
    // used by one command at a time.
    unsafe {
        let handle = function::<unsafe extern "C" fn() -> Handle>(c"nbd_create")?();
        // By default libnbd zeroes each buffer before a read, which blkring does not do.
        function::<unsafe extern "C" fn(Handle, bool) -> c_int>(c"nbd_set_pread_initialize")?(
            handle, false,
        );
        if function::<unsafe extern "C" fn(Handle, *const c_char) -> c_int>(c"nbd_connect_uri")?(
            handle,
            uri.as_ptr(),
        ) < 0
        {
            return Err("libnbd cannot connect".into());
        }
        let capacity = function::<unsafe extern "C" fn(Handle) -> i64>(c"nbd_get_size")?(handle);
        let poll = function::<unsafe extern "C" fn(Handle, c_int) -> c_int>(c"nbd_poll")?;
        let transfer =
            function::<Transfer>(if write { c"nbd_aio_pwrite" } else { c"nbd_aio_pread" })?;

        let mut meter = Meter::start(workload, capacity as u64)?;
        let (mut idle, mut in_flight): (Vec<_>, _) = ((0..depth).collect(), 0);
        loop {
            for (slot, offset) in
                idle.drain(..).map_while(|slot| Some((slot, meter.next_offset()?)))
            {
                let callback = Callback { call: on_completion, slot, free: 0 };
                if transfer(
                    handle,
                    memory.add(slot * block_bytes),
                    block_bytes,
                    offset,
                    callback,
                    0,
                ) < 0
                {
                    return Err("libnbd refused a request".into());
                }
                in_flight += 1;
            }
            if in_flight == 0 {
                return Ok(meter.summary());
            }
            if FINISHED.with_borrow(Vec::is_empty) && poll(handle, -1) < 0 {
                return Err("libnbd lost the connection".into());
            }
            meter.start_batch();
            while let Some((slot, error)) = FINISHED.with_borrow_mut(Vec::pop) {
                if error != 0 {
                    return Err(format!("a request failed with errno {error}").into());
                }
                meter.completed(slot);
                idle.push(slot);
                in_flight -= 1;
            }
        }
    }
}
