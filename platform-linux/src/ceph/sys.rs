//! What we use of librados, under the names of its header.

use std::ffi::{c_char, c_int, c_void};

use super::library::library;

/// Any of librados's opaque handles.
pub(super) type Handle = *mut c_void;

/// A C string, or bytes whose length is another argument.
type Text = *const c_char;

library! {
    /// The functions of librados.
    pub(super) table Rados from "librados.so.2" in "librados2" like "rados/librados.h";

    fn rados_version(major: *mut c_int, minor: *mut c_int, extra: *mut c_int);
    fn rados_create(cluster: *mut Handle, id: Text) -> c_int;
    fn rados_create2(cluster: *mut Handle, cluster_name: Text, name: Text, flags: u64) -> c_int;
    fn rados_connect(cluster: Handle) -> c_int;
    fn rados_shutdown(cluster: Handle);
    fn rados_conf_read_file(cluster: Handle, path: Text) -> c_int;
    fn rados_conf_parse_argv_remainder(
        cluster: Handle, count: c_int, arguments: *mut Text, remainder: *mut Text,
    ) -> c_int;
    fn rados_conf_set(cluster: Handle, option: Text, value: Text) -> c_int;
    fn rados_conf_get(cluster: Handle, option: Text, value: *mut c_char, len: usize) -> c_int;

    fn rados_ioctx_create(cluster: Handle, pool: Text, io: *mut Handle) -> c_int;
    fn rados_ioctx_destroy(io: Handle);
    fn rados_ioctx_set_namespace(io: Handle, namespace: Text);
}
