//! A backend outside blkring: a RAM disk whose commands run on a thread for each queue, as they
//! would behind a blocking library. It registers a URI scheme and runs the conformance suite.
//!
//! Usage: thread_disk [thread-disk:?size=8M]

use std::io;
use std::os::fd::OwnedFd;
use std::process::ExitCode;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use blkring::backend::{Backend, Channel, QueueOptions, Waker};
use blkring::driver::{Driver, Jobs, Tag};
use blkring::{Command, Device, ErrorKind, Limits, Op, Result, Uri, conformance};
use rustix::event::{EventfdFlags, eventfd};

struct Disk {
    limits: Limits,
    bytes: Mutex<Vec<u8>>,
}

/// A command on its way to the thread and back. It carries a copy of the data, so the thread never
/// touches a request's memory.
struct Message {
    tag: Tag,
    command: Command,
    data: Vec<u8>,
}

fn open(uri: &Uri) -> Result<Device> {
    let size = blkring::parse_size(&uri.get("size").unwrap_or("8M".as_ref()).to_string_lossy())?;
    let mut limits = Limits::new(size / 512 * 512, 512);
    (limits.flush_needed, limits.max_transfer) = (false, 128 << 10);
    let disk = Disk { limits, bytes: Mutex::new(vec![0; size as usize]) };
    Device::from_backend(Arc::new(disk), false)
}

impl Disk {
    /// The queue has checked the command against the limits, so it is in range.
    fn execute(&self, Message { command, data, .. }: &mut Message) {
        let mut bytes = self.bytes.lock().unwrap_or_else(PoisonError::into_inner);
        let range = &mut bytes[command.offset as usize..][..command.len as usize];
        match command.op {
            Op::Write => range.copy_from_slice(data),
            _ => *data = range.to_vec(),
        }
    }
}

impl Backend for Disk {
    fn driver(&self) -> &'static str {
        "thread-disk"
    }

    fn limits(&self) -> Limits {
        self.limits
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> Result<Box<dyn Channel>> {
        // At most `depth` jobs are in flight, so sending never blocks in either direction.
        let (commands, to_execute) = sync_channel(options.depth);
        let (executed, replies) = sync_channel(options.depth);
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let event = Arc::new(eventfd(0, flags).map_err(io::Error::from)?);
        let (limits, to_signal) = (self.limits, event.clone());
        let thread = thread::Builder::new().spawn(move || {
            for mut message in to_execute {
                self.execute(&mut message);
                // The reply goes first, so that the poll after the wake-up finds it.
                let _ = executed.send(message);
                let _ = rustix::io::write(&to_signal, &1u64.to_ne_bytes());
            }
        })?;
        Ok(Box::new(DiskChannel { limits, worker: Some((commands, thread)), replies, event }))
    }
}

struct DiskChannel {
    limits: Limits,
    worker: Option<(SyncSender<Message>, JoinHandle<()>)>,
    replies: Receiver<Message>,
    event: Arc<OwnedFd>,
}

// SAFETY: a job's memory is accessed only during `poll`, and through the job's safe methods.
#[allow(unsafe_code, reason = "implements the unsafe trait Driver")]
unsafe impl Driver for DiskChannel {
    fn limits(&self) -> Limits {
        self.limits
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            let (tag, command) = (job.tag(), job.command());
            let data = match command.op {
                Op::Read => Vec::new(),
                Op::Write => job.bytes().collect::<Vec<_>>().concat(),
                _ => {
                    job.finish(Err(ErrorKind::Unsupported.into()));
                    continue;
                }
            };
            let message = Message { tag, command, data };
            if self.worker.as_ref().is_none_or(|(commands, _)| commands.send(message).is_err()) {
                job.finish(Err(ErrorKind::Gone.into()));
            }
        }
        for reply in self.replies.try_iter() {
            let Some(mut job) = jobs.get(reply.tag) else { continue };
            let mut rest = &reply.data[..];
            for bytes in job.bytes_mut() {
                bytes.copy_from_slice(&rest[..bytes.len()]);
                rest = &rest[bytes.len()..];
            }
            job.finish(Ok(0));
        }
    }

    /// Waits for the thread, so that no write of this queue lands after a later queue's.
    fn stop(&mut self, _: &mut Jobs) -> bool {
        if let Some((commands, thread)) = self.worker.take() {
            drop(commands);
            let _ = thread.join();
        }
        true
    }
}

impl Channel for DiskChannel {
    fn wakers(&self, wakers: &mut Vec<Waker>) {
        wakers.push(Waker::shared_counter(&self.event));
    }
}

fn main() -> Result<ExitCode> {
    blkring::register_scheme("thread-disk", &["size"], open)?;
    let device = blkring::open(std::env::args_os().nth(1).unwrap_or("thread-disk:".into()))?;
    let mut options = conformance::Options::default();
    // Any other URI is only read.
    options.destructive = device.driver() == "thread-disk";
    let report = conformance::run(&device, &options);
    print!("{report}");
    Ok(if report.is_success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
