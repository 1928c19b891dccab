//! A service on tokio's own event loop, with no further thread. A client sends an offset and a
//! length, each as eight big-endian bytes, and gets those bytes of the device back.
//!
//! `cargo run --example tokio_service -- disk.img /tmp/blocks.sock`
//!
//! It needs blkring's feature `tokio`.

use std::io::{self, SeekFrom};

use blkring::{AsyncCursor, AsyncQueue, Uri};
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio::net::{UnixListener, UnixStream};

async fn serve(mut client: UnixStream, mut cursor: AsyncCursor) -> io::Result<()> {
    while let Ok(offset) = client.read_u64().await {
        let len = client.read_u64().await?;
        cursor.seek(SeekFrom::Start(offset)).await?;
        if tokio::io::copy(&mut (&mut cursor).take(len), &mut client).await? < len {
            return Err(io::Error::other("the range passes the end of the device"));
        }
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let [_, uri, socket] = &std::env::args_os().collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("usage: tokio_service URI SOCKET"));
    };
    let device = Uri::parse(uri)?.with("read-only", "on").open()?;
    // All clients share this queue. `queue.submit(request).await` would use it with no copy.
    let queue = AsyncQueue::with_tokio(device.queue(64)?)?;
    let listener = UnixListener::bind(socket)?;
    loop {
        let (client, _) = listener.accept().await?;
        let session = serve(client, AsyncCursor::with_queue(&device, queue.clone()));
        tokio::spawn(async {
            session.await.inspect_err(|error| eprintln!("dropped a client: {error}"))
        });
    }
}
