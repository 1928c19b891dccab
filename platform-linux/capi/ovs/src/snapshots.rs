//! Snapshots, with the manual's rules for time-outs, clones and rollback.

use std::collections::BTreeMap;
use std::ffi::{CString, c_char, c_int};
use std::mem::{self, MaybeUninit};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{ptr, slice};

use blkring::backend::now;
use blkring::volume::{SnapshotInfo, SnapshotName};

use crate::call::{Errno, Result, Text, given, guard, lock, spawn, status};
use crate::context::Context;
use crate::latch::{Latch, interval};
use crate::source::Source;

/// The names that each list points to, by its address. A full list has no room to mark its own end.
static LISTS: Mutex<BTreeMap<usize, Vec<CString>>> = Mutex::new(BTreeMap::new());

/// `ovs_snapshot_info_t`.
#[repr(C)]
struct Entry {
    name: *const c_char,
    size_bytes: u64,
}

/// The snapshots that have timed out and that the pool has yet to answer for.
#[derive(Default)]
pub(crate) struct Snapshotter(Mutex<Vec<(SnapshotName, JoinHandle<()>)>>);

/// Whichever comes first: the pool's answer, or `None` from a caller whose time is up.
#[derive(Default)]
struct Race {
    answer: OnceLock<Option<Result<()>>>,
    latch: Latch,
}

impl Snapshotter {
    fn overdue(&self, matches: impl Fn(&SnapshotName) -> bool) -> bool {
        let mut overdue = lock(&self.0);
        overdue.retain(|(_, thread)| !thread.is_finished());
        overdue.iter().any(|(name, _)| matches(name))
    }

    fn take_within(&self, source: Arc<Source>, name: SnapshotName, limit: Duration) -> Result<()> {
        let race = Arc::new(Race::default());
        let (theirs, wanted) = (race.clone(), name.clone());
        let thread = spawn("ovs-snapshot", move || take_or_undo(&source, &wanted, &theirs))?;
        race.latch.wait(now().saturating_add(limit));
        let Some(answer) = *race.answer.get_or_init(|| None) else {
            lock(&self.0).push((name, thread));
            return Err(Errno::TIMEDOUT);
        };
        let _ = thread.join();
        answer
    }
}

impl Drop for Snapshotter {
    fn drop(&mut self) {
        for (_, thread) in mem::take(&mut *lock(&self.0)) {
            let _ = thread.join();
        }
    }
}

/// A caller that has stopped waiting was told that there is no snapshot.
fn take_or_undo(source: &Source, name: &SnapshotName, race: &Race) {
    let answer = source.ask(|pool| pool.create_snapshot(&name.volume, &name.snapshot));
    let is_late = race.answer.set(Some(answer)).is_err();
    race.latch.open();
    if is_late && answer.is_ok() {
        let _ = source.ask(|pool| pool.remove_snapshot(&name.volume, &name.snapshot));
    }
}

/// A snapshot, followed by those that were taken after it.
fn from_on(source: &Source, volume: &str, snapshot: &str) -> Result<Vec<SnapshotInfo>> {
    let mut all = source.ask(|pool| pool.snapshots(volume))?;
    let index = all.iter().position(|info| info.name == snapshot).ok_or(Errno::NOENT)?;
    Ok(all.split_off(index))
}

fn refuse_clones(source: &Source, volume: &str, is_doomed: impl Fn(&str) -> bool) -> Result<()> {
    let volumes = source.ask(|pool| pool.volumes())?;
    let mut origins = volumes.into_iter().filter_map(|info| info.origin);
    if origins.any(|origin| origin.volume == volume && is_doomed(&origin.snapshot)) {
        return Err(Errno::NOTEMPTY);
    }
    Ok(())
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_create(
    context: Option<&Context>,
    volume: Text,
    snapshot: Text,
    timeout_seconds: i64,
) -> c_int {
    status(|| {
        let (context, volume, snapshot) = (given(context)?, volume.name()?, snapshot.name()?);
        if context.snapshotter.overdue(|name| name.volume == volume) {
            return Err(Errno::BUSY);
        }
        // A negative time-out skips only the wait for a backend, and a pool has none: the commit
        // that fixes a snapshot's contents also makes it durable.
        if timeout_seconds <= 0 {
            return context.source.ask(|pool| pool.create_snapshot(volume, snapshot));
        }
        let name = SnapshotName { volume: volume.into(), snapshot: snapshot.into() };
        let limit = interval(Duration::from_secs(timeout_seconds.unsigned_abs()));
        context.snapshotter.take_within(context.source.clone(), name, limit)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_is_synced(
    context: Option<&Context>,
    volume: Text,
    snapshot: Text,
) -> c_int {
    guard(-1, || {
        let (context, volume, snapshot) = (given(context)?, volume.name()?, snapshot.name()?);
        if context.snapshotter.overdue(|name| name.volume == volume && name.snapshot == snapshot) {
            return Ok(0);
        }
        from_on(&context.source, volume, snapshot).map(|_| 1)
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_rollback(
    context: Option<&Context>,
    volume: Text,
    snapshot: Text,
) -> c_int {
    status(|| {
        let (context, volume, snapshot) = (given(context)?, volume.name()?, snapshot.name()?);
        let source = &context.source;
        let mut later = from_on(source, volume, snapshot)?;
        let target = later.remove(0);
        refuse_clones(source, volume, |name| later.iter().any(|info| info.name == name))?;
        source.ask(|pool| pool.roll_back(volume, snapshot))?;
        context.resized(volume, target.size_bytes);
        let remove = |name| source.ask(|pool| pool.remove_snapshot(volume, name));
        later.iter().rev().try_for_each(|info| remove(&info.name))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_remove(
    context: Option<&Context>,
    volume: Text,
    snapshot: Text,
) -> c_int {
    status(|| {
        let (context, volume, snapshot) = (given(context)?, volume.name()?, snapshot.name()?);
        refuse_clones(&context.source, volume, |name| name == snapshot)?;
        context.source.ask(|pool| pool.remove_snapshot(volume, snapshot))
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_list(
    context: Option<&Context>,
    volume: Text,
    list: *mut MaybeUninit<Entry>,
    room: Option<&mut c_int>,
) -> c_int {
    guard(-1, || {
        let room = given(room.filter(|room| **room == 0 || (**room > 0 && !list.is_null())))?;
        let volume = volume.name()?;
        let snapshots = given(context)?.source.ask(|pool| pool.snapshots(volume))?;
        let count = c_int::try_from(snapshots.len()).map_err(|_| Errno::IO)?;
        if count > *room {
            *room = count;
            return Err(Errno::RANGE);
        }
        if *room > 0 {
            let used = (*room as usize).min(snapshots.len() + 1);
            // SAFETY: the list is not NULL, and C says that it has `room` entries.
            fill(unsafe { slice::from_raw_parts_mut(list, used) }, snapshots);
        }
        Ok(count)
    })
}

fn fill(list: &mut [MaybeUninit<Entry>], snapshots: Vec<SnapshotInfo>) {
    let (address, mut lists) = (list.as_ptr().addr(), lock(&LISTS));
    let entries = snapshots.into_iter().map(|SnapshotInfo { name, size_bytes, .. }| {
        let name =
            lists.entry(address).or_default().push_mut(CString::new(name).unwrap_or_default());
        Entry { name: name.as_ptr(), size_bytes }
    });
    let end = Entry { name: ptr::null(), size_bytes: 0 };
    for (place, entry) in list.iter_mut().zip(entries.chain([end])) {
        place.write(entry);
    }
}

#[unsafe(no_mangle)]
extern "C" fn ovs_snapshot_list_free(list: *const Entry) {
    lock(&LISTS).remove(&list.addr());
}
