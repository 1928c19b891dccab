//! Loading one of Ceph's libraries at run time.

#![allow(unsafe_code, reason = "loads Ceph's libraries and looks up their functions")]

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};

use crate::{Error, ErrorKind, Result};

/// Declares a C library's constants, structures and table of functions, in that order, and a test
/// that has the C compiler compare them with the library's header.
///
/// `Table::load()` returns the table, which has an `unsafe` method for each function.
macro_rules! library {
    (
        $(#[$table_doc:meta])*
        $visibility:vis table $table:ident from $file:literal in $package:literal
            like $header:literal;
        $(const $constant:ident: $constant_type:ty = $value:expr;)*
        $(struct $structure:ident like $c_structure:literal {
            $($field:ident: $field_type:ty),* $(,)?
        })*
        $(fn $function:ident($($argument:ident: $type:ty),* $(,)?) $(-> $output:ty)?;)*
    ) => {
        $($visibility const $constant: $constant_type = $value;)*

        $(
            #[repr(C)]
            #[derive(Clone, Copy, Debug)]
            $visibility struct $structure {
                $($visibility $field: $field_type),*
            }

            impl Default for $structure {
                fn default() -> Self {
                    // SAFETY: the fields are integers and pointers, for which zero is valid.
                    unsafe { std::mem::zeroed() }
                }
            }

            #[cfg(test)]
            impl $crate::backends::ceph::header::CType for $structure {
                fn c_name() -> String {
                    $c_structure.into()
                }
            }
        )*

        $(#[$table_doc])*
        $visibility struct $table {
            $($function: unsafe extern "C" fn($($type),*) $(-> $output)?),*
        }

        #[allow(clippy::too_many_arguments)]
        impl $table {
            /// Loads the library, once. An error names the package to install.
            $visibility fn load() -> $crate::Result<&'static Self> {
                static TABLE: std::sync::OnceLock<$table> = std::sync::OnceLock::new();
                if let Some(table) = TABLE.get() {
                    return Ok(table);
                }
                let library =
                    $crate::backends::ceph::library::LoadedLibrary::open($file, $package)?;
                // SAFETY: each field has the type that the header declares for its function, which
                // `declarations_match_the_header` checks.
                let table = unsafe {
                    Self { $($function: library.find(stringify!($function))?),* }
                };
                Ok(TABLE.get_or_init(|| table))
            }

            $(
                #[inline]
                $visibility unsafe fn $function(&self, $($argument: $type),*) $(-> $output)? {
                    // SAFETY: the caller upholds the C function's preconditions, and the pointer is
                    // valid because the library is never unloaded.
                    unsafe { (self.$function)($($argument),*) }
                }
            )*
        }

        #[test]
        #[ignore = "needs a C compiler and Ceph's headers"]
        fn declarations_match_the_header() {
            let mut header = $crate::backends::ceph::header::Header::new($header);
            $(header.constant(stringify!($constant), $constant as u64);)*
            $(
                header.layout::<$structure>();
                $(header.field::<$structure, $field_type>(
                    stringify!($field),
                    std::mem::offset_of!($structure, $field),
                );)*
            )*
            $(header.function::<unsafe extern "C" fn($($type),*) $(-> $output)?>(
                stringify!($function),
            );)*
            header.compile().unwrap();
        }
    };
}
pub(super) use library;

/// A library that is never unloaded, because Ceph's threads and destructors outlive any handle.
pub(super) struct LoadedLibrary {
    library: &'static Library,
    package: &'static str,
}

impl LoadedLibrary {
    pub(super) fn open(file: &str, package: &'static str) -> Result<Self> {
        // SAFETY: loading runs the initialisers of Ceph's libraries, which are safe to run at any
        // time and from any thread.
        match unsafe { Library::open(Some(file), RTLD_NOW | RTLD_LOCAL) } {
            Ok(library) => Ok(Self { library: Box::leak(Box::new(library)), package }),
            Err(error) => Err(Error::new(ErrorKind::Unsupported, error)
                .context(format_args!("cannot load {file}"))
                .hint(format_args!("install the package {package}"))),
        }
    }

    /// Looks up the function `name`.
    ///
    /// # Safety
    /// `F` must be a function pointer type that matches the function's C declaration.
    pub(super) unsafe fn find<F: Copy>(&self, name: &str) -> Result<F> {
        // SAFETY: the caller guarantees that `F` is the symbol's type. The pointer stays valid
        // because the library is never unloaded.
        unsafe { self.library.get::<F>(name.as_bytes()) }.map(|symbol| *symbol).map_err(|error| {
            Error::new(ErrorKind::Unsupported, error)
                .hint(format_args!("install the package {} of Ceph 16 or later", self.package))
        })
    }
}
