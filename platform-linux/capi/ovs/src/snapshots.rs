//! The snapshot calls, with the rules of Open vStorage's manual for time-outs, clones and rollback.

#![allow(unsafe_code, reason = "exports C functions, and fills the caller's array")]

use std::collections::BTreeMap;
use std::ffi::{CString, c_char, c_int};
use std::mem::{self, MaybeUninit};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{ptr, slice};

use blkring::volume::{SnapshotInfo, SnapshotName};
use blkring_capi_common::lock;

use crate::context::Context;
use crate::ffi::{CStrArg, Errno, Result, ffi_call, ffi_status, required, spawn};
use crate::latch::{Latch, now, relative_timeout};
use crate::pool::LazyPool;

/// The strings that each list from `ovs_snapshot_list` points to, keyed by the list's address. A
/// full list has no terminating entry, so `ovs_snapshot_list_free` could not find them by walking
/// it.
static LIST_NAMES: Mutex<BTreeMap<usize, Vec<CString>>> = Mutex::new(BTreeMap::new());

/// `ovs_snapshot_info_t`.
#[repr(C)]
struct SnapshotEntry {
    name: *const c_char,
    size_bytes: u64,
}

/// The snapshot creations that have timed out, each with the thread that still waits for the pool's
/// reply.
#[derive(Default)]
pub(crate) struct OverdueSnapshots(Mutex<Vec<(SnapshotName, JoinHandle<()>)>>);

/// The outcome of a creation with a time-out. It is set by whichever comes first: the pool's reply,
/// or `None` from a caller that has timed out.
#[derive(Default)]
struct CreateOutcome {
    result: OnceLock<Option<Result<()>>>,
    latch: Latch,
}

impl OverdueSnapshots {
    fn any(&self, matches: impl Fn(&SnapshotName) -> bool) -> bool {
        let mut overdue = lock(&self.0);
        overdue.retain(|(_, thread)| !thread.is_finished());
        overdue.iter().any(|(name, _)| matches(name))
    }

    fn create_with_timeout(
        &self,
        pool: Arc<LazyPool>,
        name: SnapshotName,
        timeout: Duration,
    ) -> Result<()> {
        let outcome = Arc::new(CreateOutcome::default());
        let (thread_outcome, snapshot_name) = (outcome.clone(), name.clone());
        let thread =
            spawn("ovs-snapshot", move || create_or_undo(&pool, &snapshot_name, &thread_outcome))?;
        outcome.latch.wait(now().saturating_add(timeout));
        let Some(result) = *outcome.result.get_or_init(|| None) else {
            lock(&self.0).push((name, thread));
            return Err(Errno::TIMEDOUT);
        };
        let _ = thread.join();
        result
    }
}

impl Drop for OverdueSnapshots {
    fn drop(&mut self) {
        for (_, thread) in mem::take(&mut *lock(&self.0)) {
            let _ = thread.join();
        }
    }
}

/// Creates the snapshot, and removes it again if the caller has already been told `ETIMEDOUT`.
fn create_or_undo(pool: &LazyPool, name: &SnapshotName, outcome: &CreateOutcome) {
    let result = pool.call(|pool| pool.create_snapshot(&name.volume, &name.snapshot));
    let is_late = outcome.result.set(Some(result)).is_err();
    outcome.latch.set();
    if is_late && result.is_ok() {
        let _ = pool.call(|pool| pool.remove_snapshot(&name.volume, &name.snapshot));
    }
}

/// Lists a snapshot and those that were taken after it, oldest first.
fn snapshots_since(pool: &LazyPool, volume: &str, snapshot: &str) -> Result<Vec<SnapshotInfo>> {
    let mut all = pool.call(|pool| pool.snapshots(volume))?;
    let index = all.iter().position(|info| info.name == snapshot).ok_or(Errno::NOENT)?;
    Ok(all.split_off(index))
}

fn check_no_clones(
    pool: &LazyPool,
    volume: &str,
    is_to_be_removed: impl Fn(&str) -> bool,
) -> Result<()> {
    let volumes = pool.call(|pool| pool.volumes())?;
    let mut origins = volumes.into_iter().filter_map(|info| info.origin);
    if origins.any(|origin| origin.volume == volume && is_to_be_removed(&origin.snapshot)) {
        return Err(Errno::NOTEMPTY);
    }
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_create(
    context: Option<&Context>,
    volume: CStrArg,
    snapshot: CStrArg,
    timeout_seconds: i64,
) -> c_int {
    ffi_status(|| {
        let (context, volume, snapshot) = (required(context)?, volume.name()?, snapshot.name()?);
        if context.overdue_snapshots.any(|name| name.volume == volume) {
            return Err(Errno::BUSY);
        }
        // In Open vStorage, a negative time-out skips the wait for the snapshot to reach the
        // storage backend. Here the commit that creates a snapshot also makes it durable, so there
        // is no such wait to skip.
        if timeout_seconds <= 0 {
            return context.pool.call(|pool| pool.create_snapshot(volume, snapshot));
        }
        let name = SnapshotName { volume: volume.into(), snapshot: snapshot.into() };
        let timeout = relative_timeout(Duration::from_secs(timeout_seconds.unsigned_abs()));
        context.overdue_snapshots.create_with_timeout(context.pool.clone(), name, timeout)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_is_synced(
    context: Option<&Context>,
    volume: CStrArg,
    snapshot: CStrArg,
) -> c_int {
    ffi_call(-1, || {
        let (context, volume, snapshot) = (required(context)?, volume.name()?, snapshot.name()?);
        if context.overdue_snapshots.any(|name| name.volume == volume && name.snapshot == snapshot)
        {
            return Ok(0);
        }
        snapshots_since(&context.pool, volume, snapshot).map(|_| 1)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_rollback(
    context: Option<&Context>,
    volume: CStrArg,
    snapshot: CStrArg,
) -> c_int {
    ffi_status(|| {
        let (context, volume, snapshot) = (required(context)?, volume.name()?, snapshot.name()?);
        let pool = &context.pool;
        let mut later = snapshots_since(pool, volume, snapshot)?;
        let target = later.remove(0);
        check_no_clones(pool, volume, |name| later.iter().any(|info| info.name == name))?;
        for info in &later {
            pool.call(|pool| pool.check_snapshot_removal(volume, &info.name))?;
        }
        pool.call(|pool| pool.roll_back(volume, snapshot))?;
        context.set_cached_size(volume, target.size_bytes);
        let remove = |name| pool.call(|pool| pool.remove_snapshot(volume, name));
        later.iter().rev().try_for_each(|info| remove(&info.name))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_remove(
    context: Option<&Context>,
    volume: CStrArg,
    snapshot: CStrArg,
) -> c_int {
    ffi_status(|| {
        let (context, volume, snapshot) = (required(context)?, volume.name()?, snapshot.name()?);
        check_no_clones(&context.pool, volume, |name| name == snapshot)?;
        context.pool.call(|pool| pool.remove_snapshot(volume, snapshot))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_list(
    context: Option<&Context>,
    volume: CStrArg,
    list: *mut MaybeUninit<SnapshotEntry>,
    capacity: Option<&mut c_int>,
) -> c_int {
    ffi_call(-1, || {
        let capacity = required(
            capacity.filter(|capacity| **capacity == 0 || (**capacity > 0 && !list.is_null())),
        )?;
        let volume = volume.name()?;
        let snapshots = required(context)?.pool.call(|pool| pool.snapshots(volume))?;
        let count = c_int::try_from(snapshots.len()).map_err(|_| Errno::IO)?;
        if count > *capacity {
            *capacity = count;
            return Err(Errno::RANGE);
        }
        if *capacity > 0 {
            let used = (*capacity as usize).min(snapshots.len() + 1);
            // SAFETY: `list` was checked not to be NULL, the C caller guarantees that it has
            // `capacity` entries, and `used` is no more than that.
            fill_list(unsafe { slice::from_raw_parts_mut(list, used) }, snapshots);
        }
        Ok(count)
    })
}

fn fill_list(list: &mut [MaybeUninit<SnapshotEntry>], snapshots: Vec<SnapshotInfo>) {
    let (address, mut lists) = (list.as_ptr().addr(), lock(&LIST_NAMES));
    let entries = snapshots.into_iter().map(|SnapshotInfo { name, size_bytes, .. }| {
        let name =
            lists.entry(address).or_default().push_mut(CString::new(name).unwrap_or_default());
        SnapshotEntry { name: name.as_ptr(), size_bytes }
    });
    let end = SnapshotEntry { name: ptr::null(), size_bytes: 0 };
    for (slot, entry) in list.iter_mut().zip(entries.chain([end])) {
        slot.write(entry);
    }
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_list_free(list: *const SnapshotEntry) {
    lock(&LIST_NAMES).remove(&list.addr());
}
