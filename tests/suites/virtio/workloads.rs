//! Workloads for devices in another process or machine.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use blkring::{Device, Queue, Request, Value};
use blkring_tests::conformance::{
    Waiting, assert_same, buffer_with, complete, next_completion, pattern,
};
use blkring_tests::guest;

/// Opens `uri`, and checks that the driver uses the queue size and ring features that the URI asks
/// for.
pub(crate) fn open_and_check_options(uri: &str) -> Device {
    eprintln!("{uri}");
    let (device, uri) = (blkring::open(uri).unwrap(), blkring::Uri::parse(uri).unwrap());
    for key in ["queue-size", "ring", "indirect", "event-idx"] {
        if let Some(asked) = uri.get(key) {
            let found = match device.property(key).unwrap() {
                Value::Bool(on) => if on { "on" } else { "off" }.to_owned(),
                value => value.to_string(),
            };
            assert_eq!(found, asked.to_str().unwrap(), "{key}");
        }
    }
    device
}

/// Reads and verifies blocks, in batches of varying size, while `should_continue` returns true for
/// the number of reads sent so far.
pub(crate) fn read_while(
    device: &Device,
    queue: &mut Queue,
    waiting: Waiting,
    mut should_continue: impl FnMut(u64) -> bool,
) {
    const BLOCKS: u64 = 61;
    let len = device.limits().request_alignment as usize;
    let data = pattern(7, BLOCKS as usize * len);
    queue.submit(Request::write(0, buffer_with(device, &data))).unwrap();
    next_completion(queue).result.unwrap();
    let (mut idle, mut sent) = (device.buffers(queue.depth(), len).unwrap(), 0);
    while should_continue(sent) {
        let batch = idle.len() - sent as usize % 7 % idle.len();
        for buffer in idle.drain(..batch) {
            let block = sent % BLOCKS;
            queue.submit(Request::read(block * len as u64, buffer).user_data(block)).unwrap();
            sent += 1;
        }
        while queue.outstanding() != 0 {
            let read = queue.pop().unwrap_or_else(|| waiting.next(queue));
            assert_eq!(read.result, Ok(0));
            assert_same(
                read.bytes().unwrap(),
                &data[read.user_data as usize * len..][..len],
                "a read",
            );
            idle.extend(read.into_buffer());
        }
    }
}

/// Sends enough reads to wrap a ring's 16-bit indexes. It blocks whenever it has to wait, so a lost
/// notification makes it fail.
pub(crate) fn run_past_index_wrap(device: &Device) {
    read_while(device, &mut device.queue(128).unwrap(), Waiting::Block, |sent| sent < 66_000);
}

/// Maps, uses and unmaps `count` regions while another thread keeps a queue busy.
pub(crate) fn map_under_load(device: &Device, count: u64) {
    let (is_done, mut busy) = (AtomicBool::new(false), device.queue(16).unwrap());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            read_while(device, &mut busy, Waiting::Block, |_| !is_done.load(Ordering::Relaxed))
        });
        let mapper = scope.spawn(|| {
            for seed in 0..count {
                let mut buffer = device.region(4096).unwrap().take(4096).unwrap();
                buffer.copy_from_slice(&pattern(seed, 4096));
                assert_eq!(device.execute(Request::write(1 << 20, buffer)).unwrap().result, Ok(0));
                blkring_tests::conformance::assert_holds(device, 1 << 20, &pattern(seed, 4096));
            }
        });
        let outcome = mapper.join();
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

/// Writes and reads the 6 MiB at offset 1 MiB with one request each, from memory whose pages are
/// not physically contiguous. Only for the guest.
pub(crate) fn transfer_scattered_pages(device: &Device) {
    const LEN: usize = 6 << 20;
    const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
    let data = pattern(11, LEN);
    guest::shell(&format!(
        "echo never >{HUGE_PAGES}; mkdir -p /run/ramfs; mount -t ramfs none /run/ramfs"
    ));
    // Two files in memory take pages in turn. Closing one leaves single free pages, which the
    // kernel hands out before it splits a larger block. The files are on ramfs, because its pages
    // come from the same free lists as those that VFIO pins.
    let [mut kept, mut freed] = [(); 2].map(|()| tempfile::tempfile_in("/run/ramfs").unwrap());
    for _ in 0..2 * LEN / 4096 {
        kept.write_all(&[1; 4096]).and_then(|()| freed.write_all(&[1; 4096])).unwrap();
    }
    drop(freed);
    let buffer = buffer_with(device, &data);
    guest::shell(&format!("echo always >{HUGE_PAGES}"));

    let mut queue = device.queue(1).unwrap();
    let written = complete(&mut queue, Request::write(1 << 20, buffer));
    assert_eq!(written.result, Ok(0));
    let mut buffer = written.into_buffer().unwrap();
    buffer.fill(0);
    let read = complete(&mut queue, Request::read(1 << 20, buffer));
    assert_eq!(read.result, Ok(0));
    assert_same(read.bytes().unwrap(), &data, "a large read");
}
