//! The FFI declarations of the parts of librbd that are used, under the names in `rbd/librbd.h`.

#![allow(unsafe_code, reason = "declares librbd's C functions and structures")]

use std::ffi::{c_char, c_int, c_uint, c_void};

use libc::{iovec, timespec};

use crate::backends::ceph::library::library;
use crate::backends::ceph::sys::Handle;

type Text = *const c_char;
type OnCompletion = unsafe extern "C" fn(completion: Handle, argument: *mut c_void);
type OnUpdate = unsafe extern "C" fn(argument: *mut c_void);
type OnProgress = unsafe extern "C" fn(done: u64, total: u64, argument: *mut c_void) -> c_int;
type OnExtent =
    unsafe extern "C" fn(offset: u64, len: usize, exists: c_int, argument: *mut c_void) -> c_int;

library! {
    /// The functions of librbd.
    pub(super) table Rbd from "librbd.so.1" in "librbd1" like "rbd/librbd.h";

    const RBD_FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
    const RBD_FEATURE_MIGRATING: u64 = 1 << 9;
    const RBD_OPERATION_FEATURE_CLONE_PARENT: u64 = 1;
    const RBD_OPERATION_FEATURES_ALL: u64 = 0xf;
    const RBD_MIRROR_IMAGE_ENABLED: c_uint = 1;
    const RBD_IMAGE_OPTION_CLONE_FORMAT: c_int = 12;
    const RBD_LOCK_MODE_EXCLUSIVE: c_uint = 0;
    const RBD_SNAP_NAMESPACE_TYPE_USER: c_uint = 0;
    const RBD_WRITE_ZEROES_FLAG_THICK_PROVISION: c_int = 1;

    struct ImageInfo like "rbd_image_info_t" {
        size: u64,
        obj_size: u64,
        num_objs: u64,
        order: c_int,
        block_name_prefix: [c_char; 24],
        parent_pool: i64,
        parent_name: [c_char; 96],
    }
    struct ConfigOption like "rbd_config_option_t" {
        name: *mut c_char, value: *mut c_char, source: c_uint,
    }
    struct GroupInfo like "rbd_group_info_t" { name: *mut c_char, pool: i64 }
    struct MirrorImageInfo like "rbd_mirror_image_info_t" {
        global_id: *mut c_char, state: c_uint, primary: bool,
    }
    struct ImageSpec like "rbd_image_spec_t" { id: *mut c_char, name: *mut c_char }
    struct LinkedImageSpec like "rbd_linked_image_spec_t" {
        pool_id: i64,
        pool_name: *mut c_char,
        pool_namespace: *mut c_char,
        image_id: *mut c_char,
        image_name: *mut c_char,
        trash: bool,
    }
    struct SnapSpec like "rbd_snap_spec_t" { id: u64, namespace_type: c_uint, name: *mut c_char }
    struct SnapInfo like "rbd_snap_info_t" { id: u64, size: u64, name: Text }
    struct Watcher like "rbd_image_watcher_t" { addr: *mut c_char, id: i64, cookie: u64 }

    fn rados_set_pool_full_try(io: Handle);

    fn rbd_namespace_exists(io: Handle, namespace: Text, exists: *mut bool) -> c_int;
    fn rbd_config_pool_list(io: Handle, options: *mut ConfigOption, count: *mut c_int) -> c_int;
    fn rbd_config_pool_list_cleanup(options: *mut ConfigOption, count: c_int);
    fn rbd_list2(io: Handle, images: *mut ImageSpec, count: *mut usize) -> c_int;
    fn rbd_image_spec_list_cleanup(images: *mut ImageSpec, count: usize);
    fn rbd_create(io: Handle, name: Text, size: u64, order: *mut c_int) -> c_int;
    fn rbd_remove(io: Handle, name: Text) -> c_int;
    fn rbd_image_options_create(options: *mut Handle);
    fn rbd_image_options_set_uint64(options: Handle, option: c_int, value: u64) -> c_int;
    fn rbd_image_options_destroy(options: Handle);
    fn rbd_clone3(
        parent_io: Handle, parent: Text, snapshot: Text, io: Handle, name: Text, options: Handle,
    ) -> c_int;

    fn rbd_open(io: Handle, name: Text, image: *mut Handle, snapshot: Text) -> c_int;
    fn rbd_open_read_only(io: Handle, name: Text, image: *mut Handle, snapshot: Text) -> c_int;
    fn rbd_open_by_id_read_only(io: Handle, id: Text, image: *mut Handle, snapshot: Text) -> c_int;
    fn rbd_close(image: Handle) -> c_int;
    fn rbd_stat(image: Handle, info: *mut ImageInfo, info_size: usize) -> c_int;
    fn rbd_get_id(image: Handle, id: *mut c_char, len: usize) -> c_int;
    fn rbd_get_features(image: Handle, features: *mut u64) -> c_int;
    fn rbd_get_op_features(image: Handle, features: *mut u64) -> c_int;
    fn rbd_get_stripe_unit(image: Handle, bytes: *mut u64) -> c_int;
    fn rbd_get_stripe_count(image: Handle, count: *mut u64) -> c_int;
    fn rbd_get_data_pool_id(image: Handle) -> i64;
    fn rbd_get_group(image: Handle, group: *mut GroupInfo, group_size: usize) -> c_int;
    fn rbd_group_info_cleanup(group: *mut GroupInfo, group_size: usize) -> c_int;
    fn rbd_mirror_image_get_info(image: Handle, info: *mut MirrorImageInfo, size: usize) -> c_int;
    fn rbd_mirror_image_get_info_cleanup(info: *mut MirrorImageInfo);
    fn rbd_get_block_name_prefix(image: Handle, prefix: *mut c_char, len: usize) -> c_int;
    fn rbd_get_create_timestamp(image: Handle, time: *mut timespec) -> c_int;
    fn rbd_get_parent(image: Handle, parent: *mut LinkedImageSpec, snap: *mut SnapSpec) -> c_int;
    fn rbd_linked_image_spec_cleanup(image: *mut LinkedImageSpec);
    fn rbd_snap_spec_cleanup(snapshot: *mut SnapSpec);
    fn rbd_watchers_list(image: Handle, watchers: *mut Watcher, count: *mut usize) -> c_int;
    fn rbd_watchers_list_cleanup(watchers: *mut Watcher, count: usize);
    fn rbd_lock_acquire(image: Handle, mode: c_uint) -> c_int;
    fn rbd_update_watch(
        image: Handle, watch: *mut u64, callback: OnUpdate, argument: *mut c_void,
    ) -> c_int;
    fn rbd_update_unwatch(image: Handle, watch: u64) -> c_int;
    fn rbd_resize2(
        image: Handle, size: u64, allow_shrink: bool, callback: OnProgress, argument: *mut c_void,
    ) -> c_int;
    fn rbd_diff_iterate2(
        image: Handle, since: Text, offset: u64, len: u64, include_parent: u8, whole_object: u8,
        callback: OnExtent, argument: *mut c_void,
    ) -> c_int;

    fn rbd_snap_list(image: Handle, snapshots: *mut SnapInfo, count: *mut c_int) -> c_int;
    fn rbd_snap_list_end(snapshots: *mut SnapInfo);
    fn rbd_snap_get_namespace_type(image: Handle, id: u64, namespace: *mut c_uint) -> c_int;
    fn rbd_snap_get_timestamp(image: Handle, id: u64, time: *mut timespec) -> c_int;
    fn rbd_snap_is_protected(image: Handle, name: Text, is_protected: *mut c_int) -> c_int;
    fn rbd_snap_create(image: Handle, name: Text) -> c_int;
    fn rbd_snap_remove(image: Handle, name: Text) -> c_int;
    fn rbd_snap_rollback(image: Handle, name: Text) -> c_int;

    fn rbd_aio_create_completion(
        argument: *mut c_void, callback: OnCompletion, completion: *mut Handle,
    ) -> c_int;
    fn rbd_aio_get_return_value(completion: Handle) -> isize;
    fn rbd_aio_release(completion: Handle);
    fn rbd_aio_readv(
        image: Handle, parts: *const iovec, count: c_int, offset: u64, completion: Handle,
    ) -> c_int;
    fn rbd_aio_writev(
        image: Handle, parts: *const iovec, count: c_int, offset: u64, completion: Handle,
    ) -> c_int;
    fn rbd_aio_discard(image: Handle, offset: u64, len: u64, completion: Handle) -> c_int;
    fn rbd_aio_write_zeroes(
        image: Handle, offset: u64, len: usize, completion: Handle, flags: c_int, op_flags: c_int,
    ) -> c_int;
    fn rbd_aio_flush(image: Handle, completion: Handle) -> c_int;
}
