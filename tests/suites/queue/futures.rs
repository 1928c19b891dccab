//! Futures, on a minimal executor.

use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use blkring::{AsyncQueue, ErrorKind, Request};
use blkring_tests::conformance::{TEST_TIMEOUT, assert_holds, buffer_with, pattern};

use crate::waiting::ManualDevice;

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (mut future, waker) = (pin!(future), Arc::new(Unpark(thread::current())).into());
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
        let start = Instant::now();
        thread::park_timeout(TEST_TIMEOUT);
        assert!(start.elapsed() < TEST_TIMEOUT, "the task was never woken");
    }
}

#[test]
fn threads_share_a_queue_beyond_its_depth() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(1 << 20).unwrap();
    let (file, ram) = (blkring::open(file.path()).unwrap(), blkring::open("mem:?size=1M").unwrap());
    for (device, queue) in [(&file, file.queue(4)), (&ram, ram.poll_queue(4))] {
        let queue = &AsyncQueue::new(queue.unwrap()).unwrap();
        let work = |blocks: std::ops::Range<u64>| async move {
            let write = |block| {
                Request::write(block * 4096, buffer_with(device, &pattern(block, 4096)))
                    .user_data(block)
            };
            let writes: Vec<_> = blocks.clone().map(|block| queue.submit(write(block))).collect();
            for (block, write) in blocks.zip(writes) {
                let written = write.await;
                assert_eq!((written.user_data, written.result), (block, Ok(0)));
                let read =
                    queue.submit(Request::read(block * 4096, device.buffer(4096).unwrap())).await;
                assert_eq!(read.bytes(), written.bytes());
            }
        };
        thread::scope(|scope| {
            drop([0..50, 50..100].map(|blocks| scope.spawn(|| block_on(work(blocks)))))
        });
    }
}

#[test]
fn a_future_dropped_in_flight_does_not_disturb_the_next() {
    let (device, queue) = ManualDevice::open(Duration::MAX);
    let queue = AsyncQueue::new(queue).unwrap();
    let idle = &mut Context::from_waker(Waker::noop());
    assert!(pin!(queue.submit(Request::flush().user_data(1))).poll(idle).is_pending());
    let mut next = Box::pin(queue.submit(Request::flush().user_data(2)));
    device.complete();
    assert!(next.as_mut().poll(idle).is_pending());
    assert!(next.as_mut().poll(idle).is_pending());
    device.complete();
    assert_eq!(block_on(next).user_data, 2);
    drop(queue);
    assert_eq!(Arc::strong_count(&device), 1, "the queue is still open");
}

#[test]
fn a_time_out_wakes_the_task() {
    let queue = AsyncQueue::new(ManualDevice::open(Duration::from_millis(10)).1).unwrap();
    assert_eq!(block_on(queue.submit(Request::flush())).result, Err(ErrorKind::TimedOut.into()));
}

#[test]
fn a_waker_that_panics_does_not_keep_the_next_task_asleep() {
    struct PanickingWaker(mpsc::Sender<()>);
    impl Wake for PanickingWaker {
        fn wake(self: Arc<Self>) {
            self.0.send(()).unwrap();
            panic!("a faulty waker");
        }
    }
    let queue = AsyncQueue::new(ManualDevice::open(Duration::from_millis(10)).1).unwrap();
    let (sender, was_woken) = mpsc::channel();
    let (mut first, waker) =
        (pin!(queue.submit(Request::flush())), Arc::new(PanickingWaker(sender)).into());
    assert!(first.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    was_woken.recv_timeout(TEST_TIMEOUT).unwrap();
    assert_eq!(block_on(queue.submit(Request::flush())).result, Err(ErrorKind::TimedOut.into()));
    assert_eq!(block_on(first).result, Err(ErrorKind::TimedOut.into()));
}

#[test]
fn a_future_dropped_before_it_is_sent_is_withdrawn() {
    let device = blkring::open("mem:?size=1M").unwrap();
    for queue in [device.queue(1), device.poll_queue(1)] {
        let queue = AsyncQueue::new(queue.unwrap()).unwrap();
        let write = |offset, byte| Request::write(offset, buffer_with(&device, &[byte; 512]));
        let [before, dropped, after] = [512, 0, 1024].map(|at| queue.submit(write(at, 1)));
        drop(dropped);
        device.write_at(0, &[2; 512]).unwrap();
        for future in [before, after, queue.submit(Request::flush())] {
            assert_eq!(block_on(future).result, Ok(0));
        }
        assert_holds(&device, 0, &[[2; 512], [1; 512], [1; 512]].concat());
    }
}

#[test]
fn a_write_dropped_on_a_poll_queue_does_not_land_later() {
    let device = crate::devices::delaying_disk(1000);
    let queue = AsyncQueue::new(device.poll_queue(4).unwrap()).unwrap();
    let mut old = Box::pin(queue.submit(Request::write(0, buffer_with(&device, &[1; 512]))));
    assert!(old.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    drop(old);
    device.write_at(0, &[2; 512]).unwrap();
    for _ in 0..20 {
        assert_eq!(block_on(queue.submit(Request::flush())).result, Ok(0));
    }
    assert_holds(&device, 0, &[2; 512]);
}
