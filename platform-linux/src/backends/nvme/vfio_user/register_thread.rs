//! Makes register accesses on a thread of their own, in order.
//!
//! Each access is a message and its reply, on a connection that another thread may be using to map
//! memory. A poll must wait for neither, or a stalled server would stall every device on its thread.

use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::thread::{self, JoinHandle};

use blkring_drivers::nvme::spec::registers::DOORBELLS;
use vfio_bindings::bindings::vfio::VFIO_PCI_BAR0_REGION_INDEX as BAR0;

use super::client::Client;
use crate::sys::signals::with_signals_blocked;
use crate::sys::sync::lock;
use crate::{Context, ErrorKind, RequestError, Result};

const THREAD_ENDED: RequestError =
    RequestError::new(ErrorKind::Io, &"the thread that talks to the vfio-user server has ended");

type Values = Result<[u32; 4], RequestError>;

enum Access {
    Write {
        offset: usize,
        value: u32,
    },
    /// Reads the registers at the first `count` of `offsets`.
    Read {
        offsets: [usize; 4],
        count: usize,
        answer: Sender<Values>,
    },
    Disconnect {
        answer: Sender<bool>,
    },
    Stop,
}

pub(super) struct RegisterThread {
    accesses: Sender<Access>,
    pending_read: Mutex<Option<Receiver<Values>>>,
    pending_disconnect: Mutex<Option<Receiver<bool>>>,
    thread: Option<JoinHandle<()>>,
}

impl RegisterThread {
    pub(super) fn start(client: Arc<Mutex<Client>>) -> Result<Self> {
        let (accesses, receiver) = mpsc::channel();
        let builder = thread::Builder::new().name("blkring-vfio".into());
        let thread = with_signals_blocked(|| builder.spawn(move || serve(&client, &receiver)));
        Ok(Self {
            accesses,
            pending_read: Mutex::default(),
            pending_disconnect: Mutex::default(),
            thread: Some(thread.context("cannot start a thread")?),
        })
    }

    /// Posts a write. If it fails, every later read reports that.
    pub(super) fn write(&self, offset: usize, value: u32) -> Result<(), RequestError> {
        if offset < DOORBELLS {
            // A read that was started earlier would not show the effect of this write.
            *lock(&self.pending_read) = None;
        }
        self.accesses.send(Access::Write { offset, value }).map_err(|_| THREAD_ENDED)
    }

    pub(super) fn read(&self, offset: usize) -> Result<u32, RequestError> {
        let answer = self.ask(|answer| Access::Read { offsets: [offset; 4], count: 1, answer });
        Ok(answer.recv().map_err(|_| THREAD_ENDED)??[0])
    }

    pub(super) fn poll_read(&self, offsets: [usize; 4]) -> Poll<Values> {
        let access = |answer| Access::Read { offsets, count: offsets.len(), answer };
        self.poll(&self.pending_read, access).map(|values| values.unwrap_or(Err(THREAD_ENDED)))
    }

    /// Shuts the connection down. The result is whether the server has closed its end.
    pub(super) fn poll_disconnect(&self) -> Poll<bool> {
        let has_closed =
            self.poll(&self.pending_disconnect, |answer| Access::Disconnect { answer });
        has_closed.map(|has_closed| has_closed.unwrap_or(false))
    }

    /// Waits for the accesses that have been posted, and ends the thread.
    pub(super) fn stop(&mut self) {
        // Either call fails only if the thread has already ended.
        _ = self.accesses.send(Access::Stop);
        _ = self.thread.take().map(JoinHandle::join);
    }

    fn ask<T>(&self, access: impl FnOnce(Sender<T>) -> Access) -> Receiver<T> {
        let (sender, receiver) = mpsc::channel();
        // If the thread has ended, the receiver reports that.
        _ = self.accesses.send(access(sender));
        receiver
    }

    /// Starts the access unless it is `pending`. The result is `None` if the thread has ended.
    fn poll<T>(
        &self,
        pending: &Mutex<Option<Receiver<T>>>,
        access: impl FnOnce(Sender<T>) -> Access,
    ) -> Poll<Option<T>> {
        let mut pending = lock(pending);
        let answer = match pending.get_or_insert_with(|| self.ask(access)).try_recv() {
            Err(TryRecvError::Empty) => return Poll::Pending,
            answer => answer.ok(),
        };
        *pending = None;
        Poll::Ready(answer)
    }
}

fn serve(client: &Mutex<Client>, accesses: &Receiver<Access>) {
    let mut writes: Result<(), RequestError> = Ok(());
    for access in accesses {
        let mut client = lock(client);
        // An answer cannot be sent if the driver has lost interest in it.
        match access {
            Access::Write { offset, value } => {
                let written = client.write(BAR0, offset as u64, value.to_le());
                writes = writes.and(written.map_err(Into::into));
            }
            Access::Read { offsets, count, answer } => {
                _ = answer.send(writes.and_then(|()| read_all(&mut client, &offsets[..count])));
            }
            Access::Disconnect { answer } => _ = answer.send(client.connection.disconnect()),
            Access::Stop => return,
        }
    }
}

fn read_all(client: &mut Client, offsets: &[usize]) -> Values {
    let mut values = [0; 4];
    for (value, &offset) in values.iter_mut().zip(offsets) {
        *value = u32::from_le(client.read(BAR0, offset as u64)?);
    }
    Ok(values)
}
