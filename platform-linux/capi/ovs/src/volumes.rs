//! Making, growing, listing and removing volumes.

use std::ffi::c_int;
use std::mem::{self, MaybeUninit};

use blkring::Op;

use crate::call::{Errno, Result, Text, given, guard, status};
use crate::context::Context;

/// The unit of `st_blocks`, and of sizes on a device that needs no alignment.
const STAT_BLOCK_BYTES: u64 = 512;

fn fitted<T: TryFrom<u64>>(number: u64) -> Result<T> {
    number.try_into().map_err(|_| Errno::OVERFLOW)
}

fn resize(context: &Context, name: &str, size_bytes: u64) -> Result<()> {
    context.source.ask(|pool| pool.resize(name, size_bytes))?;
    context.resized(name, size_bytes);
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn ovs_create_volume(context: Option<&Context>, name: Text, size_bytes: u64) -> c_int {
    status(|| {
        let name = name.name()?;
        given(context)?.source.ask(|pool| pool.create(name, size_bytes))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_remove_volume(context: Option<&Context>, name: Text) -> c_int {
    status(|| {
        let name = name.name()?;
        given(context)?.source.ask(|pool| pool.remove(name))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_truncate_volume(context: Option<&Context>, name: Text, size_bytes: u64) -> c_int {
    status(|| resize(given(context)?, name.name()?, size_bytes))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_truncate(context: Option<&Context>, size_bytes: u64) -> c_int {
    status(|| {
        let context = given(context)?;
        resize(context, &context.volume_for(Op::Write)?.name, size_bytes)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_list_volumes(
    context: Option<&Context>,
    names: *mut u8,
    room: Option<&mut usize>,
) -> c_int {
    guard(-1, || {
        let room = given(room.filter(|room| **room == 0 || !names.is_null()))?;
        let volumes = given(context)?.source.ask(|pool| pool.volumes())?;
        let list: String = volumes.iter().flat_map(|volume| [&*volume.name, "\0"]).collect();
        if list.len() > *room {
            *room = list.len();
            return Err(Errno::RANGE);
        }
        // SAFETY: C says that `names` has `room` bytes.
        unsafe { names.copy_from(list.as_ptr(), list.len()) };
        fitted(list.len() as u64)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_stat(
    context: Option<&Context>,
    answer: Option<&mut MaybeUninit<libc::stat>>,
) -> c_int {
    status(|| {
        let (volume, answer) = (given(given(context)?.volume.get())?, given(answer)?);
        let info = volume.info()?;
        // SAFETY: the structure has only integers.
        let answer = answer.write(unsafe { mem::zeroed() });
        answer.st_size = fitted(info.size_bytes)?;
        answer.st_blocks = fitted(info.allocated_bytes.div_ceil(STAT_BLOCK_BYTES))?;
        answer.st_blksize = fitted(STAT_BLOCK_BYTES.max(volume.engine.block_bytes as u64))?;
        Ok(())
    })
}
