//! The fixture that runs the driver against the model, in one thread and with a simulated clock.
#![allow(unsafe_code, reason = "starts the driver on the device model")]

use blkring::backend::heap_slots;
use blkring::{Buffer, Completion, ErrorKind, Request, RequestError};
use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{Config, Device, Features, QueueDriver, Transport};
use blkring_tests::conformance::pattern;
use blkring_tests::virtio_model::{Geometry, HeapHal, Model};

pub(crate) type Queue<'d> =
    blkring_core::Queue<'static, QueueDriver<Model, HeapHal, &'d Device<Model, HeapHal>>>;

pub(crate) struct Fixture {
    pub device: Device<Model, HeapHal>,
    pub model: Model,
    pub hal: HeapHal,
}

pub(crate) fn new_device<T: Transport, H: Hal>(
    transport: T,
    hal: H,
    config: Config,
) -> Result<Device<T, H>, RequestError> {
    // SAFETY: the model treats DMA addresses as pointers in this process, which is what this
    // suite's HALs provide. Each test gives a device to only one driver.
    unsafe { Device::new(transport, hal, config) }
}

/// All eight combinations of ring format, indirect descriptors and event indexes.
pub(crate) fn ring_configs() -> impl Iterator<Item = Config> {
    (0..8).map(|bits| {
        let mut config = Config::default();
        config.queues = 2;
        config.features.set(Features::RING_PACKED, bits & 1 != 0);
        config.features.set(Features::INDIRECT_DESC, bits & 2 != 0);
        config.features.set(Features::EVENT_IDX, bits & 4 != 0);
        eprintln!("with {:?}", !config.features);
        config
    })
}

impl Fixture {
    pub(crate) fn new(config: Config) -> Self {
        Self::with(Geometry { capacity: 1 << 20, ..Default::default() }, config)
    }

    pub(crate) fn with(geometry: Geometry, config: Config) -> Self {
        let (model, hal) = (Model::new(geometry), HeapHal::default());
        Self { device: new_device(model.clone(), hal.clone(), config).unwrap(), model, hal }
    }

    pub(crate) fn queue(&self, depth: usize) -> Queue<'_> {
        let driver = QueueDriver::new(&self.device, depth).unwrap();
        blkring_core::Queue::new(driver, heap_slots(depth)).unwrap()
    }

    pub(crate) fn buffer(&self, len: usize) -> Buffer {
        self.hal.alloc(len, 64).unwrap()
    }

    pub(crate) fn read(&self, offset: u64) -> Request {
        Request::read(offset, self.buffer(4096))
    }

    /// Submits `count` reads, and polls once.
    pub(crate) fn start_reads(&self, queue: &mut Queue<'_>, count: u64) {
        (0..count)
            .for_each(|index| queue.submit(self.read(index * 4096).user_data(index)).unwrap());
        queue.poll();
    }

    /// Panics unless `queue` can write data and read it back.
    #[track_caller]
    pub(crate) fn assert_works(&self, queue: &mut Queue<'_>) {
        let (data, mut buffer) = (pattern(self.model.kicks(), 4096), self.buffer(4096));
        buffer.copy_from_slice(&data);
        assert_eq!(run(queue, Request::write(8192, buffer)).result, Ok(0));
        assert!(self.model.lock().disk.bytes[8192..][..4096] == data);
        let read = run(queue, self.read(8192));
        assert!(read.result == Ok(0) && read.bytes() == Some(&data));
    }
}

/// Polls until every request has completed, and returns the completions. The device must complete
/// requests at once, or have been reset.
#[track_caller]
pub(crate) fn drain(queue: &mut Queue<'_>) -> Vec<Completion> {
    let mut completions = Vec::new();
    for _ in 0..10_000 {
        queue.poll();
        completions.extend(std::iter::from_fn(|| queue.pop()));
        if queue.outstanding() == 0 {
            return completions;
        }
    }
    panic!("{queue:?} makes no progress");
}

#[track_caller]
pub(crate) fn run(queue: &mut Queue<'_>, request: Request) -> Completion {
    queue.submit(request).unwrap();
    drain(queue).remove(0)
}

pub(crate) fn kind(completion: &Completion) -> Result<u64, ErrorKind> {
    completion.result.map_err(|error| error.kind())
}

pub(crate) fn kinds(completions: &[Completion]) -> Vec<Result<u64, ErrorKind>> {
    completions.iter().map(kind).collect()
}
