//! Helpers for the part of a test that runs inside the guest.

use std::panic::catch_unwind;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use blkring::backend::lock;
use serde_json::{Value, json};

use super::{
    ANSWER_FILE, CHECKS_VARIABLE, INSIDE_VARIABLE, QMP_PREFIX, QUESTION_FILE, SHARE, take_message,
    write_message,
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(300);

/// Whether this process runs in the guest.
pub fn inside() -> bool {
    std::env::var_os(INSIDE_VARIABLE).is_some()
}

/// Whether `GUEST_CHECKS` lets the named check run. The host uses this to verify an image only if
/// the check that writes it has run.
pub fn is_selected(check: &str) -> bool {
    check.contains(&std::env::var(CHECKS_VARIABLE).unwrap_or_default())
}

/// Runs every named check, even after one has failed, and then fails with the names of those
/// that did. [`checks!`](crate::checks) takes the names from the functions.
pub fn checks(checks: &[(&str, fn())]) {
    let mut failed = Vec::new();
    for &(name, check) in checks.iter().filter(|(name, _)| is_selected(name)) {
        println!("check {name}");
        let start = Instant::now();
        match catch_unwind(check) {
            Ok(()) => println!("  ok after {:.1?}", start.elapsed()),
            Err(_) => failed.push(name),
        }
    }
    assert!(failed.is_empty(), "these checks failed: {failed:?}");
}

/// Runs functions as [`guest::checks`](crate::guest::checks), under their own names.
#[macro_export]
macro_rules! checks {
    ($($check:path),+ $(,)?) => {
        $crate::guest::checks(&[$((stringify!($check), $check as fn())),+])
    };
}

/// As [`checks!`](crate::checks), for calls with constant arguments.
#[macro_export]
macro_rules! checks_with {
    ($($call:expr),+ $(,)?) => {
        $crate::guest::checks(&[$((stringify!($call), || $call)),+])
    };
}

/// Runs shell lines in the guest, and panics if one fails.
pub fn shell(lines: &str) {
    let status = shell_command(lines).status().expect("cannot start sh");
    assert!(status.success(), "`{lines}` ended with {status}");
}

/// As [`shell`], but returns the standard output, trimmed.
pub fn shell_output(lines: &str) -> String {
    let output = shell_command(lines).output().expect("cannot start sh");
    assert!(output.status.success(), "`{lines}` gave {output:?}");
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

fn shell_command(lines: &str) -> Command {
    assert!(inside(), "`{lines}` is meant for the guest, not the host");
    let mut command = Command::new("sh");
    command.args(["-ec", lines]).stderr(Stdio::inherit());
    command
}

/// Passes `question` to the host's [handler](super::Guest::on_question), and waits for its answer.
pub fn ask_host(question: &str) -> String {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    assert!(inside(), "only the guest can ask the host");
    let _guard = lock(&ONE_AT_A_TIME);
    let share = Path::new(SHARE);
    write_message(&share.join(QUESTION_FILE), question);
    let deadline = Instant::now() + ANSWER_TIMEOUT;
    while Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(20));
        if let Some(answer) = take_message(&share.join(ANSWER_FILE)) {
            return answer;
        }
    }
    panic!("timed out after {ANSWER_TIMEOUT:?} waiting for the host to answer {question:?}");
}

/// Runs a QMP command through the host, and returns its result.
pub fn qmp(command: &str, arguments: &Value) -> Value {
    let answer = ask_host(&format!("{QMP_PREFIX}{command} {arguments}"));
    serde_json::from_str(&answer).expect("QMP is JSON")
}

/// Throttles the named image so hard that its I/O stalls, or removes the throttle. QEMU lets the
/// first request after the start of a stall through, and holds back the following ones.
pub fn stall(image_name: &str, stalled: bool) {
    let limits = json!({
        "device": image_name, "bps": if stalled { 45 } else { 0 },
        "bps_rd": 0, "bps_wr": 0, "iops": 0, "iops_rd": 0, "iops_wr": 0,
    });
    qmp("block_set_io_throttle", &limits);
}
