//! Loading one of Ceph's libraries at run time.

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};

use crate::{Error, ErrorKind, Result};

/// Declares a C library's constants, structures and table of functions, in that order, and a test
/// that has the C compiler compare them with the library's header.
///
/// `Table::load()` gives the table, with an `unsafe` method for each function.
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
                fn spelling() -> String {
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
                let library = $crate::backends::ceph::library::Loaded::open($file, $package)?;
                // SAFETY: each field has its function's type, as the test below shows.
                let table = unsafe {
                    Self { $($function: library.find(stringify!($function))?),* }
                };
                Ok(TABLE.get_or_init(|| table))
            }

            $(
                #[inline]
                $visibility unsafe fn $function(&self, $($argument: $type),*) $(-> $output)? {
                    // SAFETY: the caller keeps the C function's contract.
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

/// A library that stays loaded for good: Ceph's threads and destructors outlive any handle.
pub(super) struct Loaded {
    library: &'static Library,
    package: &'static str,
}

impl Loaded {
    pub(super) fn open(file: &str, package: &'static str) -> Result<Self> {
        // SAFETY: Ceph's libraries may be initialised at any time, from any thread.
        match unsafe { Library::open(Some(file), RTLD_NOW | RTLD_LOCAL) } {
            Ok(library) => Ok(Self { library: Box::leak(Box::new(library)), package }),
            Err(error) => Err(Error::new(ErrorKind::Unsupported, error)
                .context(format_args!("cannot load {file}"))
                .hint(format_args!("install the package {package}"))),
        }
    }

    /// # Safety
    /// `F` is a pointer to a function of the type that `name` has.
    pub(super) unsafe fn find<F: Copy>(&self, name: &str) -> Result<F> {
        // SAFETY: the caller gives the type, and the library is never unloaded.
        unsafe { self.library.get::<F>(name.as_bytes()) }.map(|symbol| *symbol).map_err(|error| {
            Error::new(ErrorKind::Unsupported, error)
                .hint(format_args!("install the package {} of Ceph 16 or later", self.package))
        })
    }
}
