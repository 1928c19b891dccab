//! Counts the system calls of all threads, by running a test again in a child under strace.

use std::collections::BTreeMap;
use std::process::Command;

use blkring_tests::programs::output_of;

const ARGUMENT_VARIABLE: &str = "BLKRING_TRACED_ARGUMENT";

/// In the child, the argument that the parent gave to [`Trace::of_this_test`].
pub(crate) fn argument() -> Option<String> {
    std::env::var(ARGUMENT_VARIABLE).ok()
}

/// Runs `work` between two marks in the trace.
pub(crate) fn section<T>(name: &str, work: impl FnOnce() -> T) -> T {
    let [begin, end] = ["begin", "end"].map(|edge| format!("/proc/self/{edge} {name}."));
    _ = std::fs::read_link(begin);
    let value = work();
    _ = std::fs::read_link(end);
    value
}

pub(crate) struct Trace(String);

/// How often each system call was made.
#[derive(Debug)]
pub(crate) struct Calls(pub(crate) BTreeMap<String, usize>);

impl Trace {
    pub(crate) fn of_this_test(argument: &str) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let mut strace = Command::new("strace");
        strace.arg("-fo").arg(log.path()).arg(std::env::current_exe().unwrap());
        strace.args(["--exact", std::thread::current().name().unwrap(), "--include-ignored"]);
        assert!(output_of(strace.env(ARGUMENT_VARIABLE, argument)).contains(" 1 passed;"));
        Self(std::fs::read_to_string(log).unwrap())
    }

    pub(crate) fn calls(&self, section: &str) -> Calls {
        let (_, rest) = self.0.split_once(&format!("/begin {section}.")).expect(section);
        let (text, _) = rest.split_once(&format!("/end {section}.")).expect(section);
        let mut counts = BTreeMap::new();
        // A call's line is "PID NAME(ARGUMENTS". Lines that resume one or report a signal differ.
        for line in text.lines().skip(1) {
            let name = line.split_whitespace().nth(1).and_then(|word| word.split_once('('));
            // The clock needs a system call only on a machine whose clock source has no vDSO.
            if let Some((name, _)) = name
                && !name.starts_with("readlink")
                && name != "clock_gettime"
            {
                *counts.entry(name.to_owned()).or_default() += 1;
            }
        }
        println!("{section}: {counts:?}");
        Calls(counts)
    }
}

impl Calls {
    pub(crate) fn total(&self) -> usize {
        self.0.values().sum()
    }

    /// The number of calls whose name contains `word`.
    pub(crate) fn named(&self, word: &str) -> usize {
        self.0.iter().filter(|(name, _)| name.contains(word)).map(|(_, count)| count).sum()
    }
}
