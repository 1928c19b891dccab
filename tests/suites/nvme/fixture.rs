//! The `no_std` driver on a controller model, with a simulated clock.

use std::time::Duration;

use blkring::backend::heap_slots;
use blkring::{Buffer, Completion, ErrorKind, Request, RequestError};
use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::{Controller, IoQueue};
use blkring_tests::conformance::{assert_same, pattern};
use blkring_tests::nvme_model::{Config, Model, ModelHal, NamespaceConfig};

/// The driver's default.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) type Queue<'c> = blkring_core::Queue<'static, IoQueue<'c, Model, ModelHal>>;

/// A controller model, and the driver that is attached to it.
pub(crate) struct Fixture {
    pub(crate) controller: Controller<Model, ModelHal>,
    pub(crate) model: CheckedModel,
}

/// A model that fails the test, when dropped, if the driver has violated the specification.
pub(crate) struct CheckedModel(Model);

impl CheckedModel {
    pub(crate) fn new(config: Config) -> Self {
        Self(Model::new(config))
    }
}

impl std::ops::Deref for CheckedModel {
    type Target = Model;

    fn deref(&self) -> &Model {
        &self.0
    }
}

impl Drop for CheckedModel {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.assert_no_violations();
        }
    }
}

impl Default for Fixture {
    fn default() -> Self {
        Self::new(Config::default())
    }
}

impl Fixture {
    pub(crate) fn new(config: Config) -> Self {
        let model = CheckedModel::new(config);
        Self { controller: model.controller(Default::default()).unwrap(), model }
    }

    pub(crate) fn queue(&self, depth: usize) -> Queue<'_> {
        let driver = self.controller.queue(&self.controller.namespace(1).unwrap(), depth, None);
        Queue::new(driver.unwrap(), heap_slots(depth)).unwrap()
    }

    pub(crate) fn buffer(&self, len: usize) -> Buffer {
        self.controller.hal().alloc(len, 4096).unwrap()
    }

    /// A buffer that starts `page_offset` bytes into a page.
    pub(crate) fn buffer_at_offset(&self, page_offset: usize, len: usize) -> Buffer {
        self.buffer(page_offset + len).split_off(page_offset)
    }

    pub(crate) fn read(&self, offset: u64) -> Request {
        Request::read(offset, self.buffer(4096)).user_data(offset)
    }

    pub(crate) fn now(&self) -> Duration {
        self.controller.hal().now()
    }

    /// Polls until there is a completion, for at most `time` on the simulated clock.
    pub(crate) fn poll_for(&self, queue: &mut Queue, time: Duration) -> Option<Completion> {
        let deadline = self.now() + time;
        while !queue.poll() && self.now() < deadline {
            self.controller.hal().pause();
        }
        queue.pop()
    }

    #[track_caller]
    pub(crate) fn next_completion(&self, queue: &mut Queue) -> Completion {
        self.poll_for(queue, 3 * TIMEOUT).expect("a completion")
    }

    #[track_caller]
    pub(crate) fn run(&self, queue: &mut Queue, request: Request) -> Completion {
        queue.submit(request).unwrap();
        self.next_completion(queue)
    }

    /// Submits a request that the controller fetches and then holds.
    pub(crate) fn submit_and_hold(&self, queue: &mut Queue, request: Request) {
        self.model.lock().faults.hold_io = 1;
        queue.submit(request).unwrap();
        queue.poll();
        assert_eq!(self.model.lock().faults.hold_io, 0);
    }

    /// Writes from `buffer`, checks the namespace's contents, and reads back into the same buffer.
    #[track_caller]
    pub(crate) fn round_trip(&self, queue: &mut Queue, offset: u64, mut buffer: Buffer) {
        let expected = pattern(offset + buffer.as_ptr().addr() as u64, buffer.len());
        buffer.copy_from_slice(&expected);
        let written = self.run(queue, Request::write(offset, buffer));
        assert_eq!(written.result, Ok(0));
        let stored = self.model.lock().disk()[offset as usize..][..expected.len()].to_vec();
        assert_same(&stored, &expected, "the namespace's contents");
        let mut buffer = written.into_buffer().unwrap();
        buffer.fill(0);
        let read = self.run(queue, Request::read(offset, buffer));
        assert_eq!(read.result, Ok(0));
        assert_same(read.bytes().unwrap(), &expected, "what was read");
    }

    /// Keeps `queue` full until `count` reads have succeeded.
    pub(crate) fn read_many(&self, queue: &mut Queue, count: usize) {
        let mut memory = self.buffer(512 * queue.depth());
        while !memory.is_empty() {
            queue.submit(Request::read(0, memory.split_off(memory.len() - 512))).unwrap();
        }
        for left in (0..count).rev() {
            let completion = self.next_completion(queue);
            assert_eq!(completion.result, Ok(0));
            if left >= queue.depth() {
                queue.submit(Request::read(512, completion.into_buffer().unwrap())).unwrap();
            }
        }
    }
}

pub(crate) fn with_namespace(namespace: NamespaceConfig) -> Config {
    Config { namespaces: vec![namespace], ..Config::default() }
}

pub(crate) fn kind<T>(result: Result<T, RequestError>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}
