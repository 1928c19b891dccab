//! Creating and signalling eventfds.

use std::os::fd::{AsFd, OwnedFd};

use rustix::event::{EventfdFlags, eventfd};

use crate::{Context, Result};

/// Creates a non-blocking eventfd.
pub fn event_fd() -> Result<OwnedFd> {
    eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).context("cannot make an eventfd")
}

/// Makes an eventfd readable.
pub fn signal(event_fd: impl AsFd) {
    // The write fails only if the counter is full, and then the eventfd is readable already.
    let _ = rustix::io::write(event_fd, &1u64.to_ne_bytes());
}
