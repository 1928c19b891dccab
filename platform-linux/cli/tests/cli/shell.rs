//! Runs command lines in a directory of their own, with `blkring` on the path.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use blkring::devices::Random;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const MIB: usize = 1 << 20;

pub(crate) struct Shell(TempDir);

/// Bytes of which hardly any is zero.
pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Random::new(seed).fill(&mut bytes);
    bytes
}

/// Compares without printing megabytes.
#[track_caller]
pub(crate) fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!("{} bytes for {}; the first wrong one: {at:?}", found.len(), expected.len());
    }
}

impl Shell {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn put(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn get(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Makes a file with noise at each offset and length, and holes elsewhere.
    pub(crate) fn sparse(&self, name: &str, len: usize, data: &[(usize, usize)]) {
        let file = File::create(self.path(name)).unwrap();
        file.set_len(len as u64).unwrap();
        for &(offset, len) in data {
            file.write_all_at(&noise(offset as u64, len), offset as u64).unwrap();
        }
    }

    pub(crate) fn allocated(&self, name: &str) -> usize {
        self.path(name).metadata().unwrap().blocks() as usize * 512
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().display().to_string()).collect();
        names.sort();
        names
    }

    pub(crate) fn run(&self, line: &str) -> Output {
        let programs = Path::new(env!("CARGO_BIN_EXE_blkring")).parent().unwrap().display();
        let root = if blkring_tests::guest::inside() { "/host" } else { "" };
        Command::new("sh")
            .args(["-ec", line])
            .env("PATH", format!("{root}{programs}:{}", std::env::var("PATH").unwrap()))
            .env("TMPDIR", self.0.path())
            .env_remove("BLKRING_LOG")
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .output()
            .unwrap()
    }

    /// The output of a line that must succeed in silence.
    #[track_caller]
    pub(crate) fn bytes(&self, line: &str) -> Vec<u8> {
        let Output { status, stdout, stderr } = self.run(line);
        let stderr = String::from_utf8_lossy(&stderr);
        assert!(status.success() && stderr.is_empty(), "`{line}` gave {status}: {stderr}");
        stdout
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        String::from_utf8(self.bytes(line)).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// The line must end with `status` and one line that has `cause`. Returns the output.
    #[track_caller]
    pub(crate) fn ends_with(&self, status: i32, line: &str, cause: &str) -> String {
        let output = self.run(line);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "`{line}`: {stderr}");
        assert!(stderr.starts_with("blkring: ") && stderr.lines().count() == 1, "{stderr}");
        assert!(stderr.contains(cause), "`{line}` did not say {cause:?}: {stderr}");
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    #[track_caller]
    pub(crate) fn fails(&self, line: &str, cause: &str) -> String {
        self.ends_with(1, line, cause)
    }
}
