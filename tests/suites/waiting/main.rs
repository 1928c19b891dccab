//! Sets of queues, blocking calls from several threads, futures and tokio, and what each costs in
//! system calls and descriptors.

mod async_cursor;
mod blocking;
mod deadlines;
mod futures;
mod gate;
mod set;
mod submit;
mod trace;

use std::path::Path;

use blkring::{Device, Uri};
use tempfile::NamedTempFile;

/// A file in the build directory, because /tmp may not support O_DIRECT.
fn file_with(bytes: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn open_file(path: impl AsRef<Path>, keys: &str) -> Device {
    let pairs = keys.split('&').filter_map(|pair| pair.split_once('='));
    let uri = pairs.fold(Uri::new("file", path.as_ref()), |uri, (key, value)| uri.with(key, value));
    uri.open().unwrap()
}

/// The number of entries in /proc/self/fd or /proc/self/task. Other tests change it, so it is of
/// use only in a child process.
fn count_in_proc(folder: &str) -> usize {
    std::fs::read_dir(Path::new("/proc/self").join(folder)).unwrap().count()
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap()
}
