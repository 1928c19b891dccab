//! For tests: has the C compiler compare our declarations with a header.

use std::ffi::c_void;
use std::io::Write;
use std::process::{Command, Stdio};

/// A type that C has too.
pub(super) trait CType {
    /// Its name in GNU C.
    fn spelling() -> String;
}

macro_rules! spell {
    ($($type:ty = $spelling:literal),*) => {$(
        impl CType for $type {
            fn spelling() -> String {
                $spelling.into()
            }
        }
    )*};
}

spell! {
    () = "void", c_void = "void", bool = "_Bool", i8 = "char", u8 = "uint8_t", i32 = "int32_t",
    u32 = "uint32_t", i64 = "int64_t", u64 = "uint64_t", isize = "ssize_t", usize = "size_t",
    libc::timeval = "struct timeval", libc::timespec = "struct timespec",
    libc::iovec = "struct iovec"
}

impl<T: CType> CType for *const T {
    fn spelling() -> String {
        format!("typeof({}) const *", T::spelling())
    }
}

impl<T: CType> CType for *mut T {
    fn spelling() -> String {
        format!("typeof({}) *", T::spelling())
    }
}

impl<T: CType, const N: usize> CType for [T; N] {
    fn spelling() -> String {
        format!("typeof({})[{N}]", T::spelling())
    }
}

/// A function pointer that may be null.
impl<F: CType> CType for Option<F> {
    fn spelling() -> String {
        F::spelling()
    }
}

/// Spells pointers to functions of these arguments, and of each shorter list.
macro_rules! spell_functions {
    () => {
        impl<R: CType> CType for unsafe extern "C" fn() -> R {
            fn spelling() -> String {
                format!("typeof({}) (*)(void)", R::spelling())
            }
        }
    };
    ($first:ident $($rest:ident)*) => {
        impl<R: CType, $first: CType, $($rest: CType),*> CType
            for unsafe extern "C" fn($first, $($rest),*) -> R
        {
            fn spelling() -> String {
                let arguments = [$first::spelling(), $($rest::spelling()),*];
                format!("typeof({}) (*)({})", R::spelling(), arguments.join(", "))
            }
        }
        spell_functions!($($rest)*);
    };
}

spell_functions!(A B C D E F G H I J K L);

/// A C file that includes a header, and asserts things about it.
pub(super) struct Header(String);

impl Header {
    pub(super) fn new(path: &str) -> Self {
        Self(format!("#include <stddef.h>\n#include <stdint.h>\n#include <{path}>\n"))
    }

    pub(super) fn constant(&mut self, name: &str, value: u64) {
        self.assert(&format!("(uint64_t)({name}) == {value}u"));
    }

    pub(super) fn layout<S: CType>(&mut self) {
        self.assert(&format!("sizeof({}) == {}", S::spelling(), size_of::<S>()));
    }

    pub(super) fn field<S: CType, T: CType>(&mut self, name: &str, offset: usize) {
        self.assert(&format!("offsetof({}, {name}) == {offset}", S::spelling()));
        self.assert_type::<T>(&format!("(({} *)0)->{name}", S::spelling()));
    }

    pub(super) fn function<F: CType>(&mut self, name: &str) {
        self.assert_type::<F>(&format!("&{name}"));
    }

    /// Returns the compiler's complaints, if it has any. Naming a deprecated function is one.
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
        self.assert(&format!("__builtin_types_compatible_p(typeof({value}), {})", T::spelling()));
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
