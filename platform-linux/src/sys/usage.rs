//! Finds what is using a device or a file, from /proc and sysfs. `root` is the directory that holds
//! them, which is `/` except in tests.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::sysfs::{names_in, read};

/// A process, as a message names it.
pub(crate) struct Process {
    id: String,
    pub(crate) name: String,
}

impl Process {
    pub(crate) fn new(root: &Path, id: &str) -> Self {
        let name = read(&root.join("proc").join(id).join("comm")).unwrap_or_default();
        Self { id: id.to_owned(), name }
    }

    /// Searches the processes that this one may inspect. `matches` gets a process's directory in
    /// /proc and the number of one of its descriptors.
    pub(crate) fn with_descriptor(
        root: &Path,
        matches: impl Fn(&Path, &str) -> bool,
    ) -> Option<Self> {
        let processes = root.join("proc");
        let ids = names_in(&processes).into_iter();
        let id = ids.filter(|id| id.parse::<u32>().is_ok()).find(|id| {
            let process = processes.join(id);
            names_in(&process.join("fd")).iter().any(|fd| matches(&process, fd))
        })?;
        Some(Self::new(root, &id))
    }

    /// A process that has a descriptor whose link in /proc is `target`.
    pub(crate) fn with_open(root: &Path, target: &Path) -> Option<Self> {
        Self::with_descriptor(root, |process, fd| {
            process.join("fd").join(fd).read_link().is_ok_and(|link| link == target)
        })
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "process {} ({})", self.id, self.name)
    }
}

/// Names a process that has a file open, among those that this one may inspect.
pub(crate) fn opener_of(root: &Path, file: &Path) -> Option<String> {
    Some(format!("{} is open in {}", file.display(), Process::with_open(root, file)?))
}

/// Describes the holder, swap area or mount that uses a block device, if any. `name` is the kernel's
/// name for the device, and `directory` is its directory in sysfs.
pub(crate) fn kernel_user_of(root: &Path, name: &str, directory: &Path) -> Option<String> {
    let node = format!("/dev/{name}");
    if let Some(holder) = names_in(&directory.join("holders")).first() {
        let mapping = read(&directory.join("holders").join(holder).join("dm/name"));
        let mapping = mapping.map(|name| format!(" ({name})")).unwrap_or_default();
        return Some(format!("{node} is part of /dev/{holder}{mapping}"));
    }
    if swap_areas(root).iter().any(|area| area == Path::new(&node)) {
        return Some(format!("{node} is active swap space"));
    }
    // Match the device number too, to find a mount whose source has another name, such as /dev/root.
    let number = read(&directory.join("dev")).unwrap_or_default();
    read(&root.join("proc/self/mountinfo"))?.lines().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        let point = fields.get(4)?;
        (fields[2] == number || fields.contains(&&*node))
            .then(|| format!("{node} is mounted on {}", unescape(point.as_bytes()).display()))
    })
}

/// The paths of the files and devices that are active swap space.
pub(crate) fn swap_areas(root: &Path) -> Vec<PathBuf> {
    let table = std::fs::read(root.join("proc/swaps")).unwrap_or_default();
    let rows = table.split(|&byte| byte == b'\n').skip(1);
    let paths = rows.filter_map(|row| row.split(u8::is_ascii_whitespace).next());
    paths.filter(|path| !path.is_empty()).map(unescape).collect()
}

/// Decodes a path from a table in /proc, where a space is written as `\040`.
fn unescape(mut text: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = text {
        let octal = || u8::from_str_radix(str::from_utf8(rest.get(..3)?).ok()?, 8).ok();
        let escaped = if *first == b'\\' { octal() } else { None };
        bytes.push(escaped.unwrap_or(*first));
        text = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}
