//! The system's libnbd, loaded at run time so that the benchmarks build without it.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};

use blkring_benches::Result;
use blkring_benches::workload::Workload;

use crate::meter::Meter;

type Handle = *mut c_void;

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
    // SAFETY: libnbd passes a valid pointer.
    FINISHED.with_borrow_mut(|finished| finished.push((slot, unsafe { *error })));
    // Retires the command.
    1
}

/// # Safety
/// `F` is the type of the function `name`.
unsafe fn function<F: Copy>(name: &CStr) -> Result<F> {
    // SAFETY: the names end in NUL, and a function pointer is the size of an address.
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
    // SAFETY: the types are those of libnbd.h, and each buffer serves one command at a time.
    unsafe {
        let handle = function::<unsafe extern "C" fn() -> Handle>(c"nbd_create")?();
        // Otherwise it clears each buffer before reading.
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
            meter.batch();
            while let Some((slot, error)) = FINISHED.with_borrow_mut(Vec::pop) {
                if error != 0 {
                    return Err(format!("a request gave errno {error}").into());
                }
                meter.completed(slot);
                idle.push(slot);
                in_flight -= 1;
            }
        }
    }
}
