//! A virtio device model, an executor that polls only when it is woken, and the host's FAT tools.
#![allow(unsafe_code, reason = "starts the driver on the device model")]

use std::fs;
use std::path::Path;
use std::pin::Pin;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use blkring::backend::heap_slots;
use blkring_core::{Buffer, Disk, Error, ErrorKind, Interrupt, Queue};
use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{Config, Device, QueueDriver};
use blkring_tests::programs::output_of;
use blkring_tests::virtio_model::{Geometry, HeapHal, Model};

pub(crate) const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
/// Where `make-disk` puts the FAT file system.
pub(crate) const PARTITION_OFFSET: usize = 2 << 20;

pub(crate) type Driver<'d> = QueueDriver<Model, HeapHal, &'d Device<Model, HeapHal>>;

pub(crate) fn start<H: Hal>(model: &Model, hal: H) -> Result<Device<Model, H>, Error> {
    // SAFETY: the model treats DMA addresses as pointers in this process, which is what this suite's
    // HALs provide. Each test gives a device to only one driver.
    unsafe { Device::new(model.clone(), hal, Config::default()) }
}

pub(crate) fn kind<T>(result: Result<T, Error>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

pub(crate) struct Fixture {
    pub device: Device<Model, HeapHal>,
    pub model: Model,
    pub hal: HeapHal,
}

impl Fixture {
    /// A disk of 1 MiB with blocks of this size.
    pub(crate) fn new(block: u32) -> Self {
        Self::with(Geometry { capacity: 1 << 20, block, ..Geometry::default() })
    }

    pub(crate) fn with(geometry: Geometry) -> Self {
        let (model, hal) = (Model::new(geometry), HeapHal::default());
        Self { device: start(&model, hal.clone()).unwrap(), model, hal }
    }

    pub(crate) fn buffer(&self, len: usize) -> Buffer {
        self.hal.alloc(len, 64).unwrap()
    }

    pub(crate) fn queue(&self, depth: usize) -> Queue<'_, Driver<'_>> {
        Queue::new(QueueDriver::new(&self.device, depth).unwrap(), heap_slots(depth)).unwrap()
    }

    /// A disk with a bounce buffer of 8 KiB.
    pub(crate) fn disk(&self) -> Disk<'_, Driver<'_>> {
        Disk::new(self.queue(1), self.buffer(8192)).unwrap()
    }

    pub(crate) fn stored(&self, offset: usize, len: usize) -> Vec<u8> {
        self.model.lock().disk.bytes[offset..][..len].to_vec()
    }

    /// Lets the device work, and calls the handler if the device interrupts.
    pub(crate) fn run_device<const DEPTH: usize>(&self, interrupt: &Interrupt<DEPTH>) {
        if self.model.process_queues() != 0 {
            interrupt.wake();
        }
    }

    /// Runs `future` to its end. The device works only while the future waits.
    #[track_caller]
    pub(crate) fn block_on<T, const DEPTH: usize>(
        &self,
        interrupt: &Interrupt<DEPTH>,
        future: impl Future<Output = T>,
    ) -> T {
        self.model.set_manual_processing();
        let mut task = Task::new(future);
        loop {
            if let Poll::Ready(value) = task.poll() {
                return value;
            }
            self.run_device(interrupt);
        }
    }
}

struct WakeFlag(AtomicBool);

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// A future with a waker of its own.
pub(crate) struct Task<'f, T> {
    future: Pin<Box<dyn Future<Output = T> + 'f>>,
    flag: Arc<WakeFlag>,
    waker: Waker,
}

impl<'f, T> Task<'f, T> {
    pub(crate) fn new(future: impl Future<Output = T> + 'f) -> Self {
        let flag = Arc::new(WakeFlag(true.into()));
        Self { future: Box::pin(future), waker: flag.clone().into(), flag }
    }

    /// A task that has been polled once, and waits.
    #[track_caller]
    pub(crate) fn waiting(future: impl Future<Output = T> + 'f) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll().is_pending());
        task
    }

    pub(crate) fn is_woken(&self) -> bool {
        self.flag.0.load(Ordering::Relaxed)
    }

    /// Panics unless the task has been woken, because an executor would never poll it again.
    #[track_caller]
    pub(crate) fn poll(&mut self) -> Poll<T> {
        assert!(self.flag.0.swap(false, Ordering::Relaxed), "the task has not been woken");
        self.future.as_mut().poll(&mut Context::from_waker(&self.waker))
    }

    #[track_caller]
    pub(crate) fn finish(mut self) -> T {
        let Poll::Ready(value) = self.poll() else { panic!("the task is still waiting") };
        value
    }
}

/// Adds a partition with a FAT file system to `image`, with `input.txt` and `scratch.txt` in it.
pub(crate) fn make_disk(image: &Path) {
    output_of(Command::new(format!("{ROOT}/examples/bare-metal/make-disk")).arg(image));
}

/// Checks with dosfstools and mtools that the file system is intact, and that `copy` is `input.txt`
/// in upper case. Returns the listing of the root folder.
pub(crate) fn assert_copied(image: &Path, copy: &str) -> String {
    let partition = image.with_extension("fat");
    fs::write(&partition, &fs::read(image).unwrap()[PARTITION_OFFSET..]).unwrap();
    output_of(Command::new("/usr/sbin/fsck.fat").arg("-n").arg(&partition));
    let mtool = |tool, argument: &str| {
        output_of(Command::new(tool).arg("-i").arg(&partition).arg(format!("::{argument}")))
    };
    let input = mtool("mtype", "input.txt");
    assert_eq!(input.lines().last(), Some("line 5000 of the input"));
    assert!(mtool("mtype", copy) == input.to_uppercase(), "{copy} differs in {image:?}");
    mtool("mdir", "")
}
