//! Counts the system calls of all threads, by running a test again in a child under strace.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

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

    fn text(&self, section: &str) -> &str {
        let (_, rest) = self.0.split_once(&format!("/begin {section}.")).expect(section);
        rest.split_once(&format!("/end {section}.")).expect(section).0
    }

    /// The time-outs that were given to a timer or to a blocking `ppoll`, if they are under a second.
    pub(crate) fn sleeps(&self, section: &str) -> Vec<Duration> {
        let lines = self.text(section).lines();
        let lines =
            lines.filter(|line| line.contains("ppoll(") || line.contains("timerfd_settime("));
        let nanoseconds = |line: &str| {
            let mut times = line.split("{tv_sec=0, tv_nsec=").skip(1);
            times.find_map(|rest| rest.split_once('}')?.0.parse().ok().filter(|time| *time != 0))
        };
        lines.filter_map(nanoseconds).map(Duration::from_nanos).collect()
    }

    pub(crate) fn calls(&self, section: &str) -> Calls {
        let mut counts = BTreeMap::new();
        // A call's line is "PID NAME(ARGUMENTS". Lines that resume one or report a signal differ.
        for line in self.text(section).lines().skip(1) {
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
