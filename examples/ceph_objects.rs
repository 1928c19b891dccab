//! Writes an object to Ceph, appends to eight more concurrently, and prints each append's latency.
//!
//! `cargo run --example ceph_objects -- POOL [--mon-host ADDRESS ...]`

use std::time::{Duration, Instant};

use blkring::ceph::{Config, Request};

const APPENDS: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(60);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut config = Config::new("admin")?;
    config.read_default_file()?;
    let arguments = config.parse_args(std::env::args_os().skip(1))?;
    let name = arguments.first().and_then(|name| name.to_str()).ok_or("name a pool")?;
    let pool = config.connect()?.pool(name)?;

    pool.object("greeting")?.write_full(b"hello")?;

    let mut queue = pool.queue(APPENDS)?;
    for (mut buffer, number) in pool.buffers(APPENDS, 3)?.into_iter().zip(0..) {
        buffer.copy_from_slice(b"bar");
        queue.submit(Request::append(format!("foo{number}"), buffer).user_data(number))?;
    }
    // The first call sends all the requests. A completion means that every replica has the data
    // on disk.
    let start = Instant::now();
    while let Some(completion) = queue.next_completion(TIMEOUT)? {
        completion.result?;
        println!("foo{}: {:.1?}", completion.user_data, start.elapsed());
    }

    // Unlike dropping the queue, `shutdown` sends what is staged and reports how it ended.
    queue.submit(Request::stat("greeting"))?;
    for completion in queue.shutdown(TIMEOUT).completions {
        completion.result?;
    }
    Ok(())
}
