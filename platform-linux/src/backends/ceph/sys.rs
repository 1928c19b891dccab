//! The FFI declarations of the parts of librados that are used, under the names in
//! `rados/librados.h`.

#![allow(unsafe_code, reason = "declares librados's C functions and structures")]

use std::ffi::{c_char, c_int, c_void};

use libc::{time_t, timeval};

use super::library::library;

/// Any of librados's opaque handles.
pub(super) type Handle = *mut c_void;

/// A C string, or bytes whose length is another argument.
pub(super) type Text = *const c_char;

/// An output parameter in which librados stores a pointer to memory that it owns or has allocated.
type OutPtr = *mut *mut c_char;

pub(super) type OnCompletion = unsafe extern "C" fn(completion: Handle, argument: *mut c_void);
type OnNotification = unsafe extern "C" fn(*mut c_void, u64, u64, u64, *mut c_void, usize);
type OnWatchError = unsafe extern "C" fn(*mut c_void, u64, c_int);
type OnLogEntry =
    unsafe extern "C" fn(*mut c_void, Text, Text, Text, Text, u64, u64, u64, Text, Text);

library! {
    /// The functions of librados.
    pub(super) table Rados from "librados.so.2" in "librados2" like "rados/librados.h";

    const LIBRADOS_SNAP_HEAD: u64 = u64::MAX - 1;
    const LIBRADOS_LOCK_FLAG_MUST_RENEW: u8 = 2;
    const LIBRADOS_CREATE_EXCLUSIVE: c_int = 1;
    const LIBRADOS_CREATE_IDEMPOTENT: c_int = 0;

    struct ClusterStat like "struct rados_cluster_stat_t" {
        kb: u64, kb_used: u64, kb_avail: u64, num_objects: u64,
    }
    struct PoolStat like "struct rados_pool_stat_t" {
        num_bytes: u64, num_kb: u64, num_objects: u64, num_object_clones: u64,
        num_object_copies: u64, num_objects_missing_on_primary: u64, num_objects_unfound: u64,
        num_objects_degraded: u64, num_rd: u64, num_rd_kb: u64, num_wr: u64, num_wr_kb: u64,
        num_user_bytes: u64, compressed_bytes_orig: u64, compressed_bytes: u64,
        compressed_bytes_alloc: u64,
    }

    // Clients
    fn rados_version(major: *mut c_int, minor: *mut c_int, extra: *mut c_int);
    fn rados_create(cluster: *mut Handle, id: Text) -> c_int;
    fn rados_create2(cluster: *mut Handle, cluster_name: Text, name: Text, flags: u64) -> c_int;
    fn rados_create_with_context(cluster: *mut Handle, config: Handle) -> c_int;
    fn rados_cct(cluster: Handle) -> Handle;
    fn rados_connect(cluster: Handle) -> c_int;
    fn rados_shutdown(cluster: Handle);
    fn rados_conf_read_file(cluster: Handle, path: Text) -> c_int;
    fn rados_conf_parse_argv_remainder(
        cluster: Handle, count: c_int, arguments: *mut Text, remainder: *mut Text,
    ) -> c_int;
    fn rados_conf_set(cluster: Handle, option: Text, value: Text) -> c_int;
    fn rados_conf_get(cluster: Handle, option: Text, value: *mut c_char, len: usize) -> c_int;
    fn rados_buffer_free(buffer: *mut c_char);

    // The cluster
    fn rados_cluster_stat(cluster: Handle, stat: *mut ClusterStat) -> c_int;
    fn rados_cluster_fsid(cluster: Handle, fsid: *mut c_char, len: usize) -> c_int;
    fn rados_get_instance_id(cluster: Handle) -> u64;
    fn rados_wait_for_latest_osdmap(cluster: Handle) -> c_int;
    fn rados_pool_list(cluster: Handle, names: *mut c_char, len: usize) -> c_int;
    fn rados_pool_lookup(cluster: Handle, pool: Text) -> i64;
    fn rados_pool_reverse_lookup(cluster: Handle, id: i64, name: *mut c_char, len: usize) -> c_int;
    fn rados_pool_create(cluster: Handle, pool: Text) -> c_int;
    fn rados_pool_create_with_crush_rule(cluster: Handle, pool: Text, rule: u8) -> c_int;
    fn rados_pool_delete(cluster: Handle, pool: Text) -> c_int;
    fn rados_monitor_log2(
        cluster: Handle, level: Text, callback: OnLogEntry, argument: *mut c_void,
    ) -> c_int;

    // Commands
    fn rados_mon_command(
        cluster: Handle, command: *mut Text, count: usize, input: Text, input_len: usize,
        data: OutPtr, data_len: *mut usize, status: OutPtr, status_len: *mut usize,
    ) -> c_int;
    fn rados_mon_command_target(
        cluster: Handle, name: Text, command: *mut Text, count: usize, input: Text,
        input_len: usize, data: OutPtr, data_len: *mut usize, status: OutPtr,
        status_len: *mut usize,
    ) -> c_int;
    fn rados_osd_command(
        cluster: Handle, osd: c_int, command: *mut Text, count: usize, input: Text,
        input_len: usize, data: OutPtr, data_len: *mut usize, status: OutPtr,
        status_len: *mut usize,
    ) -> c_int;
    fn rados_pg_command(
        cluster: Handle, group: Text, command: *mut Text, count: usize, input: Text,
        input_len: usize, data: OutPtr, data_len: *mut usize, status: OutPtr,
        status_len: *mut usize,
    ) -> c_int;

    // Pools
    fn rados_ioctx_create2(cluster: Handle, id: i64, io: *mut Handle) -> c_int;
    fn rados_ioctx_destroy(io: Handle);
    fn rados_ioctx_get_id(io: Handle) -> i64;
    fn rados_ioctx_pool_stat(io: Handle, stat: *mut PoolStat) -> c_int;
    fn rados_ioctx_set_namespace(io: Handle, namespace: Text);
    fn rados_ioctx_locator_set_key(io: Handle, key: Text);
    fn rados_get_last_version(io: Handle) -> u64;
    fn rados_nobjects_list_open(io: Handle, list: *mut Handle) -> c_int;
    fn rados_nobjects_list_next2(
        list: Handle, name: *mut Text, locator: *mut Text, namespace: *mut Text,
        name_len: *mut usize, locator_len: *mut usize, namespace_len: *mut usize,
    ) -> c_int;
    fn rados_nobjects_list_close(list: Handle);

    // Snapshots
    fn rados_ioctx_snap_create(io: Handle, name: Text) -> c_int;
    fn rados_ioctx_snap_remove(io: Handle, name: Text) -> c_int;
    fn rados_ioctx_snap_list(io: Handle, ids: *mut u64, len: c_int) -> c_int;
    fn rados_ioctx_snap_lookup(io: Handle, name: Text, id: *mut u64) -> c_int;
    fn rados_ioctx_snap_get_name(io: Handle, id: u64, name: *mut c_char, len: c_int) -> c_int;
    fn rados_ioctx_snap_get_stamp(io: Handle, id: u64, time: *mut time_t) -> c_int;
    fn rados_ioctx_snap_set_read(io: Handle, id: u64);
    fn rados_ioctx_selfmanaged_snap_create(io: Handle, id: *mut u64) -> c_int;
    fn rados_ioctx_selfmanaged_snap_remove(io: Handle, id: u64) -> c_int;
    fn rados_ioctx_selfmanaged_snap_rollback(io: Handle, object: Text, id: u64) -> c_int;
    fn rados_ioctx_selfmanaged_snap_set_write_ctx(
        io: Handle, newest: u64, ids: *mut u64, count: c_int,
    ) -> c_int;

    // Objects
    fn rados_read(io: Handle, object: Text, data: *mut c_char, len: usize, offset: u64) -> c_int;
    fn rados_write(io: Handle, object: Text, data: Text, len: usize, offset: u64) -> c_int;
    fn rados_write_full(io: Handle, object: Text, data: Text, len: usize) -> c_int;
    fn rados_append(io: Handle, object: Text, data: Text, len: usize) -> c_int;
    fn rados_trunc(io: Handle, object: Text, size: u64) -> c_int;
    fn rados_remove(io: Handle, object: Text) -> c_int;

    // Extended attributes
    fn rados_getxattr(
        io: Handle, object: Text, name: Text, value: *mut c_char, len: usize,
    ) -> c_int;
    fn rados_setxattr(io: Handle, object: Text, name: Text, value: Text, len: usize) -> c_int;
    fn rados_rmxattr(io: Handle, object: Text, name: Text) -> c_int;
    fn rados_getxattrs(io: Handle, object: Text, list: *mut Handle) -> c_int;
    fn rados_getxattrs_next(
        list: Handle, name: *mut Text, value: *mut Text, len: *mut usize,
    ) -> c_int;
    fn rados_getxattrs_end(list: Handle);

    // Compound reads
    fn rados_create_read_op() -> Handle;
    fn rados_release_read_op(operation: Handle);
    fn rados_read_op_exec(
        operation: Handle, class: Text, method: Text, input: Text, input_len: usize, data: OutPtr,
        data_len: *mut usize, result: *mut c_int,
    );
    fn rados_read_op_omap_get_vals2(
        operation: Handle, after: Text, prefix: Text, max: u64, list: *mut Handle, more: *mut u8,
        result: *mut c_int,
    );
    fn rados_read_op_omap_get_vals_by_keys2(
        operation: Handle, keys: *const Text, count: usize, lens: *const usize, list: *mut Handle,
        result: *mut c_int,
    );
    fn rados_read_op_operate(operation: Handle, io: Handle, object: Text, flags: c_int) -> c_int;
    fn rados_aio_read_op_operate(
        operation: Handle, io: Handle, completion: Handle, object: Text, flags: c_int,
    ) -> c_int;
    fn rados_omap_get_next2(
        list: Handle, key: OutPtr, value: OutPtr, key_len: *mut usize, value_len: *mut usize,
    ) -> c_int;
    fn rados_omap_get_end(list: Handle);

    // Compound writes
    fn rados_create_write_op() -> Handle;
    fn rados_release_write_op(operation: Handle);
    fn rados_write_op_assert_version(operation: Handle, version: u64);
    fn rados_write_op_create(operation: Handle, exclusive: c_int, category: Text);
    fn rados_write_op_write_full(operation: Handle, data: Text, len: usize);
    fn rados_write_op_omap_set2(
        operation: Handle, keys: *const Text, values: *const Text, key_lens: *const usize,
        value_lens: *const usize, count: usize,
    );
    fn rados_write_op_omap_rm_keys2(
        operation: Handle, keys: *const Text, lens: *const usize, count: usize,
    );
    fn rados_write_op_omap_clear(operation: Handle);
    fn rados_write_op_operate(
        operation: Handle, io: Handle, object: Text, modified: *mut time_t, flags: c_int,
    ) -> c_int;

    // Asynchronous I/O
    fn rados_aio_create_completion2(
        argument: *mut c_void, callback: Option<OnCompletion>, completion: *mut Handle,
    ) -> c_int;
    fn rados_aio_wait_for_complete(completion: Handle) -> c_int;
    fn rados_aio_get_return_value(completion: Handle) -> c_int;
    fn rados_aio_get_version(completion: Handle) -> u64;
    fn rados_aio_release(completion: Handle);
    fn rados_aio_cancel(io: Handle, completion: Handle) -> c_int;
    fn rados_aio_read(
        io: Handle, object: Text, completion: Handle, data: *mut c_char, len: usize, offset: u64,
    ) -> c_int;
    fn rados_aio_write(
        io: Handle, object: Text, completion: Handle, data: Text, len: usize, offset: u64,
    ) -> c_int;
    fn rados_aio_write_full(
        io: Handle, object: Text, completion: Handle, data: Text, len: usize,
    ) -> c_int;
    fn rados_aio_append(
        io: Handle, object: Text, completion: Handle, data: Text, len: usize,
    ) -> c_int;
    fn rados_aio_remove(io: Handle, object: Text, completion: Handle) -> c_int;
    fn rados_aio_stat(
        io: Handle, object: Text, completion: Handle, size: *mut u64, modified: *mut time_t,
    ) -> c_int;
    fn rados_aio_flush_async(io: Handle, completion: Handle) -> c_int;

    // Watching
    fn rados_watch3(
        io: Handle, object: Text, cookie: *mut u64, on_notification: OnNotification,
        on_error: OnWatchError, seconds: u32, argument: *mut c_void,
    ) -> c_int;
    fn rados_unwatch2(io: Handle, cookie: u64) -> c_int;
    fn rados_watch_flush(cluster: Handle) -> c_int;
    fn rados_notify2(
        io: Handle, object: Text, payload: Text, len: c_int, milliseconds: u64, replies: OutPtr,
        replies_len: *mut usize,
    ) -> c_int;
    fn rados_notify_ack(
        io: Handle, object: Text, id: u64, cookie: u64, payload: Text, len: c_int,
    ) -> c_int;

    // Locks
    fn rados_lock_exclusive(
        io: Handle, object: Text, name: Text, cookie: Text, description: Text,
        duration: *mut timeval, flags: u8,
    ) -> c_int;
    fn rados_lock_shared(
        io: Handle, object: Text, name: Text, cookie: Text, tag: Text, description: Text,
        duration: *mut timeval, flags: u8,
    ) -> c_int;
    fn rados_unlock(io: Handle, object: Text, name: Text, cookie: Text) -> c_int;
    fn rados_break_lock(io: Handle, object: Text, name: Text, client: Text, cookie: Text) -> c_int;
    fn rados_list_lockers(
        io: Handle, object: Text, name: Text, exclusive: *mut c_int, tag: *mut c_char,
        tag_len: *mut usize, clients: *mut c_char, clients_len: *mut usize, cookies: *mut c_char,
        cookies_len: *mut usize, addresses: *mut c_char, addresses_len: *mut usize,
    ) -> isize;
}
