//! Runs each check on a thread of its own, and gives up on one that makes no progress.

use std::any::Any;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use super::checks::Body;
use super::tester::Tester;
use super::verdict::{Stop, Verdict};
use super::{Check, Options, Outcome, Report};
use crate::Device;
use crate::sys::clock::now;

pub(super) fn run(checks: &[(&'static str, Body)], device: &Device, options: &Options) -> Report {
    let mut report = Report { checks: Vec::new() };
    let mut fatal_check = None;
    for &(name, body) in checks.iter().filter(|(name, _)| name.contains(&options.filter)) {
        let start = now();
        let verdict = match fatal_check {
            Some(other) => Err(Stop::NotApplicable(format!("the run ended at {other}"))),
            None => supervise(body, Tester::new(device, options)),
        };
        let outcome = match verdict {
            Ok(()) => Outcome::Passed,
            Err(Stop::NotApplicable(reason)) => Outcome::NotApplicable(reason),
            Err(Stop::Failed(cause)) => Outcome::Failed(cause),
            Err(Stop::Fatal(cause)) => {
                fatal_check = Some(name);
                Outcome::Failed(cause)
            }
        };
        log::debug!("{name}: {outcome}");
        report.checks.push(Check { name, outcome, duration: now() - start });
    }
    report
}

fn supervise(body: Body, tester: Tester) -> Verdict {
    let progress = tester.progress.clone();
    // This is longer than the check's own waits, whose errors say more.
    let limit = tester.options.timeout.saturating_mul(2);
    // Nothing is sent. The channel closes when the thread returns or unwinds.
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::Builder::new().name("blkring-check".into()).spawn(move || {
        let _running = running;
        body.run(tester)
    });
    let thread = thread.map_err(|error| Stop::Fatal(format!("cannot start a thread: {error}")))?;
    while ended.recv_timeout(limit.saturating_sub(progress.age())) == Err(RecvTimeoutError::Timeout)
    {
        if progress.age() >= limit {
            progress.abandon();
            return Err(Stop::Fatal(format!("a call to the device did not return in {limit:?}")));
        }
    }
    thread.join().unwrap_or_else(|payload| Err(Stop::Fatal(describe_panic(&*payload))))
}

fn describe_panic(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
    format!("the thread panicked: {}", text.unwrap_or("there is no message"))
}
