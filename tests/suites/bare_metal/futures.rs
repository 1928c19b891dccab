//! Futures that the device's interrupts wake. A task here is polled only after it has been woken, so
//! a lost wake-up fails the test.

use std::mem::forget;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use blkring_core::{AsyncDisk, AsyncQueue, ErrorKind, Interrupt, Progress, Request};
use blkring_drivers::virtio::{Config, Device};
use blkring_tests::conformance::{assert_same, pattern};
use blkring_tests::virtio_model::{Geometry, HeapHal, Model};

use crate::fixture::{Fixture, Task, kind};

fn manual_fixture() -> Fixture {
    let fixture = Fixture::new(512);
    fixture.model.set_manual_processing();
    fixture
}

fn write(fixture: &Fixture, offset: u64, value: u8) -> Request {
    let mut buffer = fixture.buffer(512);
    buffer.fill(value);
    Request::write(offset, buffer).user_data(offset)
}

#[test]
fn a_disk_sleeps_until_the_interrupt() {
    let (fixture, interrupt) = (manual_fixture(), Interrupt::new());
    let mut disk = AsyncDisk::new(fixture.disk(), &interrupt).unwrap();
    let task = Task::waiting(disk.flush());
    assert!(!task.is_woken());
    fixture.run_device(&interrupt);
    assert_eq!(task.finish(), Ok(()));

    let (data, mut bytes) = (pattern(1, 50_000), vec![0; 50_000]);
    fixture.block_on(&interrupt, disk.write_at(77, &data)).unwrap();
    fixture.block_on(&interrupt, disk.read_at(77, &mut bytes)).unwrap();
    assert_same(&bytes, &data, "what was read");
    assert_same(&fixture.stored(77, data.len()), &data, "the disk");
}

#[test]
fn an_abandoned_write_cannot_overtake_a_later_one() {
    for is_forgotten in [false, true] {
        let (fixture, interrupt) = (manual_fixture(), Interrupt::new());
        fixture.model.lock().completes_in_reverse = true;
        let disk = blkring_core::Disk::new(fixture.queue(4), fixture.buffer(512)).unwrap();
        let mut disk = AsyncDisk::new(disk, &interrupt).unwrap();
        let mut data = [1; 1024];
        let task = Task::waiting(disk.write_at(0, &data));
        if is_forgotten {
            forget(task)
        } else {
            drop(task)
        }
        data.fill(2);
        fixture.block_on(&interrupt, disk.write_at(0, &data[..512])).unwrap();
        assert_eq!(fixture.stored(0, 1024), [[2; 512], [0; 512]].concat());
    }
}

#[test]
fn an_abandoned_read_leaves_its_slice_alone() {
    let (fixture, interrupt) = (manual_fixture(), Interrupt::new());
    fixture.model.lock().disk.bytes[..512].fill(1);
    let mut disk = AsyncDisk::new(fixture.disk(), &interrupt).unwrap();
    let (mut first, mut second) = ([9; 512], [9; 512]);
    forget(Task::waiting(disk.read_at(0, &mut first)));
    fixture.block_on(&interrupt, disk.read_at(512, &mut second)).unwrap();
    assert_eq!((first, second), ([9; 512], [0; 512]));

    forget(Task::waiting(disk.read_at(0, &mut first)));
    fixture.run_device(&interrupt);
    let (queue, bounce) = disk.into_inner().into_parts();
    assert!(queue.outstanding() == 0 && bounce.is_some() && first == [9; 512]);
}

#[test]
fn a_polled_operation_never_gets_the_data_of_another() {
    let (fixture, interrupt) = (manual_fixture(), Interrupt::new());
    let mut disk = AsyncDisk::new(fixture.disk(), &interrupt).unwrap();
    let context = &mut Context::from_waker(Waker::noop());
    let (mut first, mut second, bytes) = (Progress::default(), Progress::default(), &mut [0; 512]);
    assert!(disk.poll_read_at(context, &mut first, 0, bytes).is_pending());
    fixture.run_device(&interrupt);
    assert!(disk.poll_read_at(context, &mut second, 512, bytes).is_pending());
    fixture.run_device(&interrupt);
    let overtaken = disk.poll_read_at(context, &mut first, 0, bytes);
    assert_eq!(overtaken.map(kind), Poll::Ready(Some(ErrorKind::Aborted)));
    assert_eq!(disk.poll_read_at(context, &mut second, 512, bytes), Poll::Ready(Ok(())));
}

#[test]
fn ticks_time_out_a_silent_device() {
    for refuses_reset in [false, true] {
        let (fixture, interrupt) = (manual_fixture(), Interrupt::new());
        let mut disk = AsyncDisk::new(fixture.disk(), &interrupt).unwrap();
        fixture.model.lock().refuses_reset = refuses_reset;
        let mut task = Task::waiting(disk.write_at(0, &[1; 512]));
        let result = (0..5).find_map(|_| {
            fixture.hal.advance(Duration::from_secs(20));
            interrupt.tick();
            if let Poll::Ready(result) = task.poll() { Some(result) } else { None }
        });
        assert_eq!(kind(result.unwrap()), Some(ErrorKind::TimedOut));
        drop(task);
        // A device that cannot be stopped keeps the bounce buffer.
        let next = fixture.block_on(&interrupt, disk.write_at(0, &[2; 512]));
        assert_eq!(kind(next), refuses_reset.then_some(ErrorKind::Gone));
    }
}

#[test]
fn an_interrupt_serves_one_queue_at_a_time() {
    let (first, second, interrupt) = (manual_fixture(), manual_fixture(), Interrupt::new());
    let disk = AsyncDisk::new(first.disk(), &interrupt).unwrap();
    assert_eq!(kind(AsyncQueue::new(second.queue(1), &interrupt)), Some(ErrorKind::Busy));
    drop(disk);
    AsyncQueue::new(second.queue(1), &interrupt).unwrap();
}

#[test]
fn more_tasks_than_slots_all_finish() {
    let (fixture, interrupt) = (manual_fixture(), Interrupt::<4>::new());
    fixture.model.lock().completes_in_reverse = true;
    let queue = AsyncQueue::new(fixture.queue(3), &interrupt).unwrap();
    let (fixture, queue) = (&fixture, &queue);
    let mut tasks = Vec::from_iter((0..10).map(|index| {
        Task::new(async move {
            let offset = 512 * u64::from(index);
            let completion = queue.execute(write(fixture, offset, index)).await;
            assert_eq!((completion.user_data, completion.result), (offset, Ok(0)));
        })
    }));
    for _ in 0..20 {
        tasks.retain_mut(|task| !task.is_woken() || task.poll().is_pending());
        fixture.run_device(&interrupt);
    }
    assert_eq!(tasks.len(), 0);
    assert_eq!(fixture.stored(0, 5120), Vec::from_iter((0..10).flat_map(|index| [index; 512])));
}

#[test]
fn a_split_request_is_driven_to_its_end() {
    let (fixture, interrupt) = (manual_fixture(), Interrupt::<1>::new());
    let queue = AsyncQueue::new(fixture.queue(1), &interrupt).unwrap();
    fixture.model.lock().disk.bytes.fill(1);
    let zeroed = fixture.block_on(&interrupt, queue.execute(Request::write_zeroes(0, 1 << 20)));
    assert!(zeroed.result.is_ok() && !fixture.stored(0, 1 << 20).contains(&1));
}

#[test]
fn a_forgotten_future_holds_up_no_other() {
    let (fixture, interrupt) = (manual_fixture(), Interrupt::<2>::new());
    let queue = AsyncQueue::new(fixture.queue(2), &interrupt).unwrap();
    let task = Task::waiting(queue.execute(write(&fixture, 0, 1)));
    forget(Task::waiting(queue.execute(write(&fixture, 512, 2))));
    fixture.run_device(&interrupt);
    assert_eq!(task.finish().result, Ok(0));
    assert_eq!(fixture.block_on(&interrupt, queue.execute(Request::flush())).result, Ok(0));
    drop(queue);
    let Fixture { device, hal, .. } = fixture;
    drop(device);
    hal.assert_no_leak();
}

#[test]
fn a_dropped_future_frees_its_slot_once_the_device_is_done() {
    let (fixture, interrupt) = (manual_fixture(), Interrupt::<1>::new());
    let queue = AsyncQueue::new(fixture.queue(1), &interrupt).unwrap();
    drop(queue.execute(write(&fixture, 1024, 3)));
    drop(Task::waiting(queue.execute(write(&fixture, 0, 1))));
    let mut next = Task::waiting(queue.execute(write(&fixture, 0, 2)));
    assert!(!next.is_woken());
    fixture.run_device(&interrupt);
    assert!(next.poll().is_pending());
    fixture.run_device(&interrupt);
    assert_eq!(next.finish().result, Ok(0));
    assert_eq!(fixture.stored(0, 1536), [[2; 512], [0; 512], [0; 512]].concat());
}

#[test]
#[allow(unsafe_code, reason = "starts the driver on the device model")]
fn a_dropped_request_that_was_not_sent_is_withdrawn() {
    // The write does not fit into this ring beside the read, which has four segments.
    let (model, hal) = (Model::new(Geometry::default()), HeapHal::default());
    let mut config = Config::default();
    config.queue_size = 8;
    config.features.remove(blkring_drivers::virtio::Features::INDIRECT_DESC);
    // SAFETY: the model treats DMA addresses as pointers in this process, and has no other driver.
    let device = unsafe { Device::new(model.clone(), hal.clone(), config) }.unwrap();
    let (fixture, interrupt) = (Fixture { device, model, hal }, Interrupt::<2>::new());
    fixture.model.set_manual_processing();
    let queue = AsyncQueue::new(fixture.queue(2), &interrupt).unwrap();
    let large = Task::waiting(queue.execute(Request::read(0, fixture.buffer(256 << 10))));
    drop(Task::waiting(queue.execute(write(&fixture, 0, 1))));
    fixture.run_device(&interrupt);
    assert_eq!(large.finish().result, Ok(0));
    assert_eq!(fixture.block_on(&interrupt, queue.execute(Request::flush())).result, Ok(0));
    assert_eq!(fixture.stored(0, 512), [0; 512]);
}
