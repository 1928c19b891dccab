//! What a future costs, and futures on tokio's event loop.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use blkring::layer::{Io, Layer, LayerQueue};
use blkring::{AsyncQueue, Device, ErrorKind, Request, RequestError};
use blkring_tests::conformance::{TEST_TIMEOUT, buffer_with, pattern};
use blkring_tests::nbd::Server;

use crate::gate::{Gate, Queues};
use crate::trace::{self, Trace, section};
use crate::{count_in_proc, file_with, open_file, runtime};

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

/// An executor whose only system call is `sched_yield`, which the counts leave out.
pub(crate) fn spin_on<T>(future: impl Future<Output = T>) -> T {
    let (mut future, flag) = (pin!(future), Arc::new(Flag(false.into())));
    let waker = flag.clone().into();
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
        let start = Instant::now();
        while !flag.0.swap(false, SeqCst) {
            assert!(start.elapsed() < TEST_TIMEOUT, "the task was never woken");
            std::thread::yield_now();
        }
    }
}

async fn read_one_by_one(device: Device, queue: AsyncQueue, count: usize) {
    let mut buffer = device.buffer(4096).unwrap();
    for _ in 0..count {
        buffer = queue.submit(Request::read(0, buffer)).await.try_into_buffer().unwrap();
    }
}

#[test]
#[ignore = "needs strace and qemu-nbd; run tests/run"]
fn a_future_costs_at_most_three_system_calls() {
    const READS: usize = 300;
    const NAMES: [&str; 3] = ["cached", "direct", "nbd"];
    let file = file_with(&pattern(1, 4096));
    let Some(uri) = trace::argument() else {
        // qemu-nbd sends each reply in one piece.
        let server = Server::qemu_nbd(file.path(), &[]);
        let trace = Trace::of_this_test(&server.uri());
        for name in
            NAMES.iter().flat_map(|name| ["thread", "tokio"].map(|it| format!("{name} {it}")))
        {
            let calls = trace.calls(&name);
            // Each tick of the timer takes a few calls, however slow the machine is.
            let periodic = 8 * (calls.named("timerfd") + 2);
            let count = calls.total() - calls.named("sched_yield");
            let most = if name.starts_with("cached") { 1 } else { 3 };
            assert!(calls.named("timerfd") < READS / 4, "{name}: {calls:?}");
            assert!((READS..=most * READS + periodic).contains(&count), "{name}: {calls:?}");
        }
        return;
    };
    let devices =
        [open_file(&file, ""), open_file(&file, "direct=on"), blkring::open(uri).unwrap()];
    for (name, device) in NAMES.into_iter().zip(devices) {
        let queue = AsyncQueue::new(device.queue(1).unwrap()).unwrap();
        spin_on(read_one_by_one(device.clone(), queue.clone(), 2));
        let reads = read_one_by_one(device.clone(), queue.clone(), READS);
        section(&format!("{name} thread"), || spin_on(reads));
        drop(queue);

        let (runtime, threads) = (runtime(), count_in_proc("task"));
        let queue =
            runtime.block_on(async { AsyncQueue::with_tokio(device.queue(1).unwrap()) }).unwrap();
        runtime.block_on(read_one_by_one(device.clone(), queue.clone(), 2));
        assert!(count_in_proc("task") <= threads || name == "direct", "a thread was started");
        let reads = runtime.spawn(read_one_by_one(device.clone(), queue.clone(), READS));
        section(&format!("{name} tokio"), || runtime.block_on(reads).unwrap());
    }
}

/// Many tasks write and read back transfers that are too large for one receive.
async fn check_many_tasks(device: Device, queue: AsyncQueue) {
    const LEN: usize = 512 << 10;
    let task = |index: u64| {
        let (device, queue) = (device.clone(), queue.clone());
        tokio::spawn(async move {
            let (offset, data) = (index * LEN as u64, pattern(index, LEN));
            queue.submit(Request::write(offset, buffer_with(&device, &data))).await.result.unwrap();
            queue.submit(Request::flush()).await.result.unwrap();
            let read = Request::read(offset, device.buffer(LEN).unwrap()).user_data(index);
            let done = queue.submit(read).await;
            assert!(done.user_data == index && done.bytes().unwrap() == data);
        })
    };
    for task in (0..16).map(task).collect::<Vec<_>>() {
        task.await.unwrap();
    }
}

#[test]
#[ignore = "needs nbdkit; run tests/run"]
fn tasks_share_a_queue_on_either_reactor() {
    let (file, server) = (file_with(&vec![0; 8 << 20]), Server::nbdkit(&["memory", "8M"]));
    let open = |uri: &str| blkring::open(uri).unwrap();
    for device in [open_file(&file, "direct=on"), open(&server.uri()), open("mem:?size=8M")] {
        for new in [AsyncQueue::new, AsyncQueue::with_tokio] {
            runtime().block_on(async {
                check_many_tasks(device.clone(), new(device.queue(4).unwrap()).unwrap()).await;
            });
        }
    }
}

#[test]
fn tokio_is_required_only_while_it_runs() {
    let (gate, device) = Gate::device(Queues::One);
    let error = AsyncQueue::with_tokio(device.queue(1).unwrap()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);

    let runtime = runtime();
    let queue =
        runtime.block_on(async { AsyncQueue::with_tokio(device.queue(1).unwrap()) }).unwrap();
    gate.close();
    let (mut flush, flag) = (pin!(queue.submit(Request::flush())), Arc::new(Flag(false.into())));
    let waker = Waker::from(flag.clone());
    assert!(flush.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    drop(runtime);
    assert!(flag.0.load(SeqCst));
    gate.open();
    assert_eq!(spin_on(flush).result, Ok(0));
}

/// A layer that waits twice at a barrier when it starts a write, which holds a thread inside `poll`.
#[derive(Clone)]
struct PausesWrites(Arc<Barrier>);

impl Layer for PausesWrites {
    type Queue = Self;

    fn name(&self) -> &'static str {
        "pauses-writes"
    }

    fn queue(&self, _: usize) -> blkring::Result<Self> {
        Ok(self.clone())
    }
}

impl LayerQueue for PausesWrites {
    fn start(&mut self, io: &mut Io<'_>) -> Result<(), RequestError> {
        if io.command().op.modifies() {
            self.0.wait();
            self.0.wait();
        }
        io.forward(0, io.command().offset)
    }
}

#[test]
fn cancelling_and_dropping_a_future_does_not_cancel_the_next_request() {
    let (barrier, beneath) = (Arc::new(Barrier::new(2)), blkring::open("mem:").unwrap());
    let device = Device::from_layer(PausesWrites(barrier.clone()), vec![beneath]).unwrap();
    let queue = AsyncQueue::new(device.queue(4).unwrap()).unwrap();
    let buffer = || device.buffer(4096).unwrap();
    let write = queue.submit(Request::write(0, buffer()));
    let writer = std::thread::spawn(|| spin_on(write).result);

    // While the other thread is polling, a cancellation can only be left for its next poll.
    barrier.wait();
    let cancelled = queue.submit(Request::read(0, buffer()));
    assert!(cancelled.cancel());
    drop(cancelled);
    let next = queue.submit(Request::read(0, buffer()));
    barrier.wait();

    assert_eq!(writer.join().unwrap(), Ok(0));
    assert_eq!(spin_on(next).result, Ok(0));
}
