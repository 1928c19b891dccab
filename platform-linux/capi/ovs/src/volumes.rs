//! The calls that create, grow, list, describe and remove volumes.

#![allow(unsafe_code, reason = "exports C functions, and fills the caller's buffers")]

use std::ffi::c_int;
use std::mem::{self, MaybeUninit};

use blkring::Op;

use crate::context::Context;
use crate::ffi::{CStrArg, Errno, Result, ffi_call, ffi_status, required};

/// The unit of `st_blocks`, and of sizes on a device that needs no alignment.
const STAT_BLOCK_BYTES: u64 = 512;

fn to_c_integer<T: TryFrom<u64>>(number: u64) -> Result<T> {
    number.try_into().map_err(|_| Errno::OVERFLOW)
}

fn resize(context: &Context, name: &str, size_bytes: u64) -> Result<()> {
    context.pool.call(|pool| pool.resize(name, size_bytes))?;
    context.set_cached_size(name, size_bytes);
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn ovs_create_volume(
    context: Option<&Context>,
    name: CStrArg,
    size_bytes: u64,
) -> c_int {
    ffi_status(|| {
        let name = name.name()?;
        required(context)?.pool.call(|pool| pool.create(name, size_bytes))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_remove_volume(context: Option<&Context>, name: CStrArg) -> c_int {
    ffi_status(|| {
        let name = name.name()?;
        required(context)?.pool.call(|pool| pool.remove(name))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_truncate_volume(
    context: Option<&Context>,
    name: CStrArg,
    size_bytes: u64,
) -> c_int {
    ffi_status(|| resize(required(context)?, name.name()?, size_bytes))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_truncate(context: Option<&Context>, size_bytes: u64) -> c_int {
    ffi_status(|| {
        let context = required(context)?;
        resize(context, &context.volume_for(Op::Write)?.name, size_bytes)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_list_volumes(
    context: Option<&Context>,
    names: *mut u8,
    capacity_bytes: Option<&mut usize>,
) -> c_int {
    ffi_call(-1, || {
        let capacity_bytes = required(
            capacity_bytes.filter(|capacity_bytes| **capacity_bytes == 0 || !names.is_null()),
        )?;
        let volumes = required(context)?.pool.call(|pool| pool.volumes())?;
        let list: String = volumes.iter().flat_map(|volume| [&*volume.name, "\0"]).collect();
        if list.len() > *capacity_bytes {
            *capacity_bytes = list.len();
            return Err(Errno::RANGE);
        }
        // SAFETY: the C caller guarantees that `names` has `capacity_bytes` bytes, and the list is
        // no longer than that. `names` is NULL only if the list is empty.
        unsafe { names.copy_from(list.as_ptr(), list.len()) };
        to_c_integer(list.len() as u64)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_stat(
    context: Option<&Context>,
    stat: Option<&mut MaybeUninit<libc::stat>>,
) -> c_int {
    ffi_status(|| {
        let (volume, stat) = (required(required(context)?.volume.get())?, required(stat)?);
        let info = volume.info()?;
        // SAFETY: `struct stat` has only integer fields, so all zeros is a valid value.
        let stat = stat.write(unsafe { mem::zeroed() });
        stat.st_size = to_c_integer(info.size_bytes)?;
        stat.st_blocks = to_c_integer(info.allocated_bytes.div_ceil(STAT_BLOCK_BYTES))?;
        stat.st_blksize = to_c_integer(STAT_BLOCK_BYTES.max(volume.engine.block_bytes as u64))?;
        Ok(())
    })
}
