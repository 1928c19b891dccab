//! Test support: uses the C compiler to compare this crate's FFI declarations with a C header.

use std::ffi::c_void;
use std::io::Write;
use std::process::{Command, Stdio};

/// A Rust type that has a C equivalent.
pub(super) trait CType {
    /// Its name in GNU C.
    fn c_name() -> String;
}

macro_rules! c_types {
    ($($type:ty = $c_name:literal),*) => {$(
        impl CType for $type {
            fn c_name() -> String {
                $c_name.into()
            }
        }
    )*};
}

c_types! {
    () = "void", c_void = "void", bool = "_Bool", i8 = "char", u8 = "uint8_t", i32 = "int32_t",
    u32 = "uint32_t", i64 = "int64_t", u64 = "uint64_t", isize = "ssize_t", usize = "size_t",
    libc::timeval = "struct timeval", libc::timespec = "struct timespec",
    libc::iovec = "struct iovec"
}

impl<T: CType> CType for *const T {
    fn c_name() -> String {
        format!("typeof({}) const *", T::c_name())
    }
}

impl<T: CType> CType for *mut T {
    fn c_name() -> String {
        format!("typeof({}) *", T::c_name())
    }
}

impl<T: CType, const N: usize> CType for [T; N] {
    fn c_name() -> String {
        format!("typeof({})[{N}]", T::c_name())
    }
}

/// A function pointer that may be null.
impl<F: CType> CType for Option<F> {
    fn c_name() -> String {
        F::c_name()
    }
}

/// Implements [`CType`] for function pointers with this many arguments, and with any fewer.
macro_rules! c_function_types {
    () => {
        impl<R: CType> CType for unsafe extern "C" fn() -> R {
            fn c_name() -> String {
                format!("typeof({}) (*)(void)", R::c_name())
            }
        }
    };
    ($first:ident $($rest:ident)*) => {
        impl<R: CType, $first: CType, $($rest: CType),*> CType
            for unsafe extern "C" fn($first, $($rest),*) -> R
        {
            fn c_name() -> String {
                let arguments = [$first::c_name(), $($rest::c_name()),*];
                format!("typeof({}) (*)({})", R::c_name(), arguments.join(", "))
            }
        }
        c_function_types!($($rest)*);
    };
}

c_function_types!(A B C D E F G H I J K L);

/// A C source file that includes a header, and checks it with static assertions.
pub(super) struct Header(String);

impl Header {
    pub(super) fn new(path: &str) -> Self {
        Self(format!("#include <stddef.h>\n#include <stdint.h>\n#include <{path}>\n"))
    }

    pub(super) fn constant(&mut self, name: &str, value: u64) {
        self.assert(&format!("(uint64_t)({name}) == {value}u"));
    }

    pub(super) fn layout<S: CType>(&mut self) {
        self.assert(&format!("sizeof({}) == {}", S::c_name(), size_of::<S>()));
    }

    pub(super) fn field<S: CType, T: CType>(&mut self, name: &str, offset: usize) {
        self.assert(&format!("offsetof({}, {name}) == {offset}", S::c_name()));
        self.assert_type::<T>(&format!("(({} *)0)->{name}", S::c_name()));
    }

    pub(super) fn function<F: CType>(&mut self, name: &str) {
        self.assert_type::<F>(&format!("&{name}"));
    }

    /// Compiles the file, and returns the diagnostics on failure. Referring to a deprecated
    /// function is an error.
    pub(super) fn compile(&self) -> Result<(), String> {
        let mut compiler = Command::new("cc")
            .args(["-std=gnu11", "-fsyntax-only", "-Werror", "-fmax-errors=20", "-xc", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        compiler.stdin.take().unwrap().write_all(self.0.as_bytes()).unwrap();
        let output = compiler.wait_with_output().unwrap();
        output.status.success().then_some(()).ok_or(String::from_utf8_lossy(&output.stderr).into())
    }

    fn assert_type<T: CType>(&mut self, value: &str) {
        self.assert(&format!("__builtin_types_compatible_p(typeof({value}), {})", T::c_name()));
    }

    fn assert(&mut self, condition: &str) {
        self.0 += &format!("_Static_assert({condition}, \"{condition}\");\n");
    }
}

#[test]
#[ignore = "needs a C compiler"]
fn a_wrong_declaration_is_noticed() {
    let check = |declare: fn(&mut Header)| {
        let mut header = Header::new("unistd.h");
        declare(&mut header);
        header.compile()
    };
    check(|header| header.function::<unsafe extern "C" fn(i32) -> i32>("close")).unwrap();
    check(|header| header.function::<unsafe extern "C" fn(i64) -> i32>("close")).unwrap_err();
    check(|header| header.constant("STDERR_FILENO", 1)).unwrap_err();
}
