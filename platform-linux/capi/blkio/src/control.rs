//! The exported functions that take a `struct blkio`: life cycle, properties, memory regions and
//! queue management.

#![allow(unsafe_code, reason = "exports C symbols, and reads and allocates C strings")]

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::Mutex;

use blkring_capi_common::lock;

use crate::drivers::Driver;
use crate::error::{ApiError, Result, guard, required};
use crate::instance::{Instance, QueueKind, State};
use crate::properties::{Property, Type, Value};
use crate::queue::Queue;
use crate::regions::Region;

/// What a `struct blkio *` points to. It has a lock because fio maps regions from several threads
/// at once.
type LockedInstance = Mutex<Instance>;
type Handle<'a> = Option<&'a LockedInstance>;
/// An output parameter, which C may pass as NULL.
type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// A C string, or NULL.
#[repr(transparent)]
struct CStrArg(Option<NonNull<c_char>>);

impl CStrArg {
    fn read(&self, name: &str) -> Result<&CStr> {
        let start = required(self.0, name)?;
        // SAFETY: the pointer is not NULL, and the C API requires a NUL-terminated string that
        // stays valid during the call.
        Ok(unsafe { CStr::from_ptr(start.as_ptr()) })
    }
}

/// Runs `body` on the locked instance, and returns its value or a negative errno.
fn with_instance_value(b: Handle<'_>, body: impl FnOnce(&mut Instance) -> Result<c_int>) -> c_int {
    guard(|| body(&mut lock(required(b, "the instance")?)))
}

/// Like [`with_instance_value`], for a function that returns 0 on success.
fn with_instance(b: Handle<'_>, body: impl FnOnce(&mut Instance) -> Result<()>) -> c_int {
    with_instance_value(b, |instance| body(instance).map(|()| 0))
}

#[unsafe(no_mangle)]
extern "C" fn blkio_create(driver: CStrArg, created: Out<'_, Box<LockedInstance>>) -> c_int {
    guard(|| {
        let driver = Driver::find(&driver.read("the driver")?.to_string_lossy())?;
        required(created, "bp")?.write(Box::new(Mutex::new(Instance::new(driver))));
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn blkio_connect(b: Handle<'_>) -> c_int {
    with_instance(b, Instance::connect)
}

#[unsafe(no_mangle)]
extern "C" fn blkio_start(b: Handle<'_>) -> c_int {
    with_instance(b, Instance::start)
}

#[unsafe(no_mangle)]
extern "C" fn blkio_destroy(b: Option<&mut Option<Box<LockedInstance>>>) {
    guard(|| {
        drop(b.and_then(Option::take));
        Ok(0)
    });
}

fn property(instance: &Instance, name: &CStrArg, kind: Type) -> Result<&'static Property> {
    Property::find(instance.driver, &name.read("the name")?.to_string_lossy(), kind)
}

macro_rules! accessors {
    ($($get:ident, $set:ident: $kind:ident($type:ty);)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $get(b: Handle<'_>, name: CStrArg, out: Out<'_, $type>) -> c_int {
            with_instance(b, |instance| {
                let value = property(instance, &name, Type::$kind)?.get(instance)?;
                let Value::$kind(value) = value else { unreachable!("the type has been checked") };
                required(out, "the value")?.write(value);
                Ok(())
            })
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set(b: Handle<'_>, name: CStrArg, value: $type) -> c_int {
            with_instance(b, |it| property(it, &name, Type::$kind)?.set(it, Value::$kind(value)))
        }
    )*};
}

accessors! {
    blkio_get_bool, blkio_set_bool: Bool(bool);
    blkio_get_int, blkio_set_int: Int(c_int);
    blkio_get_uint64, blkio_set_uint64: Uint64(u64);
}

#[unsafe(no_mangle)]
extern "C" fn blkio_get_str(b: Handle<'_>, name: CStrArg, out: Out<'_, NonNull<c_char>>) -> c_int {
    with_instance(b, |instance| {
        let out = required(out, "the value")?;
        let mut text = property(instance, &name, Type::Str)?.get(instance)?.into_text();
        text.push(0);
        // SAFETY: `text` is NUL-terminated by the `push` above.
        let copy = NonNull::new(unsafe { libc::strdup(text.as_ptr().cast()) });
        out.write(copy.ok_or_else(|| ApiError::new(libc::ENOMEM, "out of memory"))?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn blkio_set_str(b: Handle<'_>, name: CStrArg, value: CStrArg) -> c_int {
    with_instance(b, |instance| {
        let value = Value::Str(value.read("the value")?.to_bytes().into());
        property(instance, &name, Type::Str)?.set(instance, value)
    })
}

#[unsafe(no_mangle)]
extern "C" fn blkio_alloc_mem_region(b: Handle<'_>, out: Out<'_, Region>, len: usize) -> c_int {
    with_instance(b, |instance| {
        // libblkio's manual requires a started instance, but its code accepts a connected one.
        let device = instance.device(State::Connected, "allocate a region")?;
        required(out, "the region")?.write(instance.regions.allocate(&device, len)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn blkio_free_mem_region(b: Handle<'_>, region: Option<&Region>) {
    // Copy the descriptor first, because it may be stored in the memory that is being freed.
    let region = region.copied();
    with_instance(b, |instance| {
        required(region, "the region").map(|it| instance.regions.free(&it))
    });
}

#[unsafe(no_mangle)]
extern "C" fn blkio_map_mem_region(b: Handle<'_>, region: Option<&Region>) -> c_int {
    with_instance(b, |instance| {
        instance.require_at_least(State::Connected, "map a region")?;
        let device = instance.device(State::Started, "map a region")?;
        instance.regions.map(&device, required(region, "the region")?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn blkio_unmap_mem_region(b: Handle<'_>, region: Option<&Region>) {
    with_instance(b, |instance| {
        required(region, "the region").map(|it| instance.regions.unmap(it))
    });
}

macro_rules! queue_kinds {
    ($($kind:ident: $get:ident, $add:ident, $remove:ident;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $get(b: Handle<'_>, index: c_int) -> Option<NonNull<Queue>> {
            let mut found = None;
            with_instance(b, |instance| {
                instance.queue(QueueKind::$kind, index).map(|queue| found = Some(queue))
            });
            found
        }

        #[unsafe(no_mangle)]
        extern "C" fn $add(b: Handle<'_>) -> c_int {
            with_instance_value(b, |instance| instance.add_queue(QueueKind::$kind))
        }

        #[unsafe(no_mangle)]
        extern "C" fn $remove(b: Handle<'_>, index: c_int) -> c_int {
            with_instance(b, |instance| instance.remove_queue(QueueKind::$kind, index))
        }
    )*};
}

queue_kinds! {
    Regular: blkio_get_queue, blkio_add_queue, blkio_remove_queue;
    Poll: blkio_get_poll_queue, blkio_add_poll_queue, blkio_remove_poll_queue;
}
