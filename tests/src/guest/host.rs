//! The host's side of a running guest: relays its console, answers its `ask_host` calls and speaks
//! QMP to QEMU.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use super::{ANSWER_FILE, QMP_PREFIX, QUESTION_FILE, take_message, write_message};

pub(super) const QMP_SOCKET: &str = "qmp";
const QMP_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) type Handler = Box<dyn FnMut(&mut Host, &str) -> String>;

/// How a guest's run ended.
#[derive(Debug)]
pub struct Outcome {
    /// The script's exit status, [`Self::IOMMU_FAULT`] or [`Self::TIMED_OUT`].
    pub status: i32,
    /// Everything that the guest and QEMU printed.
    pub console: String,
}

impl Outcome {
    /// The status after a DMA to an address that was not mapped.
    pub const IOMMU_FAULT: i32 = 99;
    /// The status of a guest that was still running after `GUEST_SECONDS`.
    pub const TIMED_OUT: i32 = 124;

    pub(super) fn failure(&self) -> Option<String> {
        match self.status {
            0 => None,
            Self::IOMMU_FAULT => Some("the IOMMU logged a fault".into()),
            Self::TIMED_OUT => {
                Some("the script did not end within GUEST_SECONDS (600 by default)".into())
            }
            status => Some(format!("the script ended with status {status}")),
        }
    }
}

/// Control of the running QEMU, passed to the handler of [`ask_host`](super::ask_host).
pub struct Host {
    socket: PathBuf,
    monitor: Option<BufReader<UnixStream>>,
}

impl Host {
    /// Runs a QMP command and returns its result.
    ///
    /// # Panics
    /// If QEMU refuses the command.
    pub fn qmp(&mut self, command: &str, arguments: &Value) -> Value {
        let monitor = self.monitor.get_or_insert_with(|| connect(&self.socket));
        execute(monitor, command, arguments)
    }

    fn answer(&mut self, question: &str, handler: &mut Handler) -> String {
        let Some(call) = question.strip_prefix(QMP_PREFIX) else {
            return handler(self, question);
        };
        let (command, arguments) = call.split_once(' ').unwrap_or((call, "{}"));
        let arguments = serde_json::from_str(arguments).expect("QMP arguments are JSON");
        self.qmp(command, &arguments).to_string()
    }
}

fn connect(socket: &Path) -> BufReader<UnixStream> {
    let stream = UnixStream::connect(socket).expect("cannot reach QEMU's monitor");
    stream.set_read_timeout(Some(QMP_TIMEOUT)).unwrap();
    let mut monitor = BufReader::new(stream);
    execute(&mut monitor, "qmp_capabilities", &json!({}));
    monitor
}

fn execute(monitor: &mut BufReader<UnixStream>, command: &str, arguments: &Value) -> Value {
    let call = json!({"execute": command, "arguments": arguments}).to_string();
    let sent = monitor.get_mut().write_all(call.as_bytes());
    sent.expect("cannot write to QEMU's monitor");
    // Skip QMP's greeting and asynchronous events, which arrive between replies.
    for line in monitor.lines() {
        let line = line.expect("no reply from QEMU's monitor within 120 s");
        let mut message: Value = serde_json::from_str(&line).expect("QMP is JSON");
        assert!(message.get("error").is_none(), "{call} failed: {line}");
        if let Some(result) = message.get_mut("return") {
            return result.take();
        }
    }
    panic!("QEMU ended during {call}");
}

/// Runs the guest until it exits, and answers its `ask_host` calls meanwhile.
pub(super) fn supervise(mut command: Command, directory: &Path, handler: &mut Handler) -> Outcome {
    let (output, input) = std::io::pipe().expect("cannot make a pipe");
    command.stdin(Stdio::null());
    command.stderr(input.try_clone().unwrap()).stdout(input);
    let mut child = command.spawn().expect("cannot start tests/testbed/guest");
    // `command` holds the write ends of the pipe, which would keep the reader from seeing EOF.
    drop(command);
    let console = thread::spawn(move || relay_console(output));

    let mut host = Host { socket: directory.join(QMP_SOCKET), monitor: None };
    let served = catch_unwind(AssertUnwindSafe(|| {
        while !console.is_finished() {
            match take_message(&directory.join(QUESTION_FILE)) {
                Some(question) => {
                    write_message(&directory.join(ANSWER_FILE), &host.answer(&question, handler))
                }
                None => thread::sleep(Duration::from_millis(20)),
            }
        }
    }));
    if served.is_err() {
        // QEMU may close the socket before it replies.
        let _ = catch_unwind(AssertUnwindSafe(|| host.qmp("quit", &json!({}))));
    }
    let status = child.wait().expect("cannot wait for the guest");
    served.unwrap_or_else(|panic| resume_unwind(panic));
    Outcome {
        status: status.code().unwrap_or(-1),
        console: console.join().expect("cannot read the console"),
    }
}

/// Prints the console as it comes, so that it shows with `--nocapture` and when a test fails.
fn relay_console(output: impl Read) -> String {
    let mut console = String::new();
    for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        println!("guest| {line}");
        console.extend([&line, "\n"]);
    }
    console
}
