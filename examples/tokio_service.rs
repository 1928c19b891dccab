//! A service on tokio's own event loop, with no further thread. A client sends a block's number as
//! eight big-endian bytes, and gets that block of 4 KiB back.
//!
//! `cargo run --example tokio_service -- disk.img /tmp/blocks.sock`
//!
//! `blkring::AsyncQueue` does the work of `drive` for any executor, at the cost of a thread.

#![allow(unsafe_code, reason = "registers a descriptor with tokio")]

use std::collections::HashMap;
use std::io;

use blkring::{Completion, Device, Queue, Request, Uri};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};

const BLOCK_BYTES: u64 = 4096;

/// A request, and where its completion goes.
type Submission = (Request, oneshot::Sender<Completion>);

/// Owns the queue, and polls it after each submission and whenever its completion fd is readable.
async fn drive(mut queue: Queue, mut submissions: mpsc::Receiver<Submission>) -> io::Result<()> {
    let fd = queue.completion_fd()?.try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps its descriptor open and unchanged.
    let ready = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE)? };
    let (mut replies, mut next_id) = (HashMap::new(), 0);
    loop {
        tokio::select! {
            Some((request, reply)) = submissions.recv(), if queue.outstanding() < queue.depth() => {
                next_id += 1;
                replies.insert(next_id, reply);
                queue.submit(request.user_data(next_id))?;
            }
            guard = ready.readable() => guard?.clear_ready(),
        }
        queue.poll();
        while let Some(completion) = queue.pop() {
            if let Some(reply) = replies.remove(&completion.user_data) {
                // If the client has gone, this drops the buffer.
                let _ = reply.send(completion);
            }
        }
    }
}

async fn serve(
    mut client: UnixStream,
    device: Device,
    submissions: mpsc::Sender<Submission>,
) -> io::Result<()> {
    let mut buffer = device.buffer(BLOCK_BYTES as usize)?;
    while let Ok(block) = client.read_u64().await {
        let (reply, completion) = oneshot::channel();
        let read = Request::read(block.saturating_mul(BLOCK_BYTES), buffer);
        submissions.send((read, reply)).await.map_err(io::Error::other)?;
        buffer = completion.await.map_err(io::Error::other)?.try_into_buffer()?;
        client.write_all(&buffer).await?;
    }
    Ok(())
}

async fn accept(
    listener: UnixListener,
    device: Device,
    submissions: mpsc::Sender<Submission>,
) -> io::Result<()> {
    loop {
        let client = serve(listener.accept().await?.0, device.clone(), submissions.clone());
        tokio::spawn(async {
            client.await.inspect_err(|error| eprintln!("dropped a client: {error}"))
        });
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let [_, uri, socket] = &std::env::args_os().collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: tokio_service URI SOCKET"));
    };
    let device = Uri::parse(uri)?.with("read-only", "on").open()?;
    let (queue, (submissions, receiver)) = (device.queue(64)?, mpsc::channel(64));
    tokio::try_join!(
        drive(queue, receiver),
        accept(UnixListener::bind(socket)?, device, submissions)
    )
    .map(drop)
}
