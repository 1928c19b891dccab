//! blkring's installed libblkio.so.1, loaded at run time. Completions are read as the `blkio`
//! crate's type, which also checks their layout.

#![allow(unsafe_code, reason = "loads the library with dlopen and calls its C functions")]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::mem::{MaybeUninit, transmute};
use std::path::Path;
use std::ptr::null_mut;

use super::{Call, CallResult, Library, Op, REGION_BYTES, Request, Type};

type Pointer = *mut c_void;

pub(super) struct Ours {
    library: Pointer,
    instance: Pointer,
}

/// Calls a function of the library, with arguments and a result of the types given.
macro_rules! c {
    ($this:expr, $name:ident($($argument:expr => $type:ty),*) -> $result:ty) => {{
        let name = CString::new(stringify!($name)).unwrap();
        // SAFETY: each use of the macro gives the types that blkio.h declares, and passes pointers
        // that stay valid for as long as the library uses them.
        unsafe {
            let symbol = libc::dlsym($this.library, name.as_ptr());
            assert!(!symbol.is_null(), "{name:?}");
            transmute::<Pointer, extern "C" fn($($type),*) -> $result>(symbol)($($argument),*)
        }
    }};
}

/// Calls a function whose first argument is the instance.
macro_rules! blkio {
    ($this:expr, $name:ident $(, $argument:expr => $type:ty)*) => {
        c!($this, $name($this.instance => Pointer $(, $argument => $type)*) -> c_int)
    };
}

impl Ours {
    pub(super) fn new(library: &Path, driver: &str) -> Self {
        let [path, driver] =
            [library.to_str().unwrap(), driver].map(|it| CString::new(it).unwrap());
        // SAFETY: `path` is NUL-terminated. The library is never unloaded, so its functions stay
        // valid.
        let library = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
        assert!(!library.is_null());
        let mut this = Self { library, instance: null_mut() };
        let out = &raw mut this.instance;
        let ret =
            c!(this, blkio_create(driver.as_ptr() => *const c_char, out => *mut Pointer) -> c_int);
        assert_eq!(ret, 0);
        this
    }

    fn get(&self, name: &str, kind: Type) -> CallResult {
        let name = CString::new(name).unwrap();
        macro_rules! get {
            ($function:ident, $value:expr, $to_text:expr) => {{
                let mut value = $value;
                let out: Pointer = (&raw mut value).cast();
                let ret = blkio!(self, $function, name.as_ptr() => *const c_char, out => Pointer);
                if ret < 0 { Err(ret) } else { Ok($to_text(&value)) }
            }};
        }
        match kind {
            Type::Bool => get!(blkio_get_bool, false, bool::to_string),
            Type::Int => get!(blkio_get_int, 0, c_int::to_string),
            Type::Uint64 => get!(blkio_get_uint64, 0, u64::to_string),
            Type::Str => get!(blkio_get_str, null_mut::<c_char>(), take_string),
        }
    }

    fn set(&self, name: &str, kind: Type, number: i32, text: &str) -> c_int {
        let [name, text] = [name, text].map(|it| CString::new(it).unwrap());
        let (name, text) = (name.as_ptr(), text.as_ptr());
        match kind {
            Type::Bool => blkio!(self, blkio_set_bool, name => *const c_char, number == 1 => bool),
            Type::Int => blkio!(self, blkio_set_int, name => *const c_char, number => c_int),
            Type::Uint64 => {
                blkio!(self, blkio_set_uint64, name => *const c_char, number as u64 => u64)
            }
            Type::Str => blkio!(self, blkio_set_str, name => *const c_char, text => *const c_char),
        }
    }

    fn queue(&self) -> Pointer {
        c!(self, blkio_get_queue(self.instance => Pointer, 0 => c_int) -> Pointer)
    }

    fn wait(&self, done: &mut MaybeUninit<blkio::Completion>) -> c_int {
        let (q, out) = (self.queue(), done.as_mut_ptr().cast());
        c!(self, blkioq_do_io(q => Pointer, out => Pointer, 1 => c_int, 1 => c_int, 0 => usize) -> c_int)
    }
}

/// Copies a string that `blkio_get_str` returned, and frees it.
fn take_string(&string: &*mut c_char) -> String {
    // SAFETY: `blkio_get_str` returns a NUL-terminated string from `malloc` that the caller owns.
    unsafe {
        let text = CStr::from_ptr(string).to_string_lossy().into_owned();
        libc::free(string.cast());
        text
    }
}

impl Library for Ours {
    fn call(&mut self, call: &Call) -> CallResult {
        let ret = match *call {
            Call::Get(name, kind) => return self.get(name, kind),
            Call::Set(name, kind, number) => self.set(name, kind, number, &number.to_string()),
            Call::SetText(name, ref value) => self.set(name, Type::Str, 0, value),
            Call::Connect => blkio!(self, blkio_connect),
            Call::Start => blkio!(self, blkio_start),
            Call::AddQueue => blkio!(self, blkio_add_queue),
            Call::WaitWithNoRequests => self.wait(&mut MaybeUninit::uninit()),
        };
        if ret < 0 { Err(ret) } else { Ok(String::new()) }
    }

    fn region(&mut self) -> *mut u8 {
        let mut region = [null_mut::<u8>(); 5];
        let out: Pointer = region.as_mut_ptr().cast();
        assert_eq!(blkio!(self, blkio_alloc_mem_region, out => Pointer, REGION_BYTES => usize), 0);
        assert_eq!(blkio!(self, blkio_map_mem_region, out => Pointer), 0);
        assert_eq!(region[1].addr(), REGION_BYTES);
        region[0]
    }

    unsafe fn execute(&mut self, request: Request, buffer: *mut u8) -> i32 {
        let Request { op, offset, len, flags } = request;
        let (q, halves) = (self.queue(), request.halves(buffer));
        let list = halves.as_ptr();
        macro_rules! blkioq {
            ($name:ident $(, $argument:expr => $type:ty)*) => {
                c!(self, $name(q => Pointer, $($argument => $type,)* 0 => usize, flags => u32) -> ())
            };
        }
        match op {
            Op::Read => blkioq!(blkioq_read, offset => u64, buffer => *mut u8, len => usize),
            Op::Write => blkioq!(blkioq_write, offset => u64, buffer => *mut u8, len => usize),
            Op::Readv => {
                blkioq!(blkioq_readv, offset => u64, list => *const libc::iovec, 2 => c_int)
            }
            Op::Writev => {
                blkioq!(blkioq_writev, offset => u64, list => *const libc::iovec, 2 => c_int)
            }
            Op::Zeroes => blkioq!(blkioq_write_zeroes, offset => u64, len as u64 => u64),
            Op::Discard => blkioq!(blkioq_discard, offset => u64, len as u64 => u64),
            Op::Flush => blkioq!(blkioq_flush),
            Op::ResetZone => blkioq!(blkioq_reset_zone, offset => u64),
        }
        let mut done = MaybeUninit::uninit();
        assert_eq!(self.wait(&mut done), 1);
        // SAFETY: `blkioq_do_io` returned 1, so it has initialised the completion.
        unsafe { done.assume_init_ref() }.ret
    }
}

impl Drop for Ours {
    fn drop(&mut self) {
        c!(self, blkio_destroy(&raw mut self.instance => *mut Pointer) -> ());
    }
}
