//! The bare driver on a model, with a clock that the test moves.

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

/// Fails the test, when dropped, if the driver has broken a rule.
pub(crate) struct Rig {
    pub(crate) controller: Controller<Model, ModelHal>,
    pub(crate) model: Checked,
}

pub(crate) struct Checked(Model);

impl Checked {
    pub(crate) fn new(config: Config) -> Self {
        Self(Model::new(config))
    }
}

impl std::ops::Deref for Checked {
    type Target = Model;

    fn deref(&self) -> &Model {
        &self.0
    }
}

impl Drop for Checked {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.0.assert_no_violations();
        }
    }
}

impl Default for Rig {
    fn default() -> Self {
        Self::new(Config::default())
    }
}

impl Rig {
    pub(crate) fn new(config: Config) -> Self {
        let model = Checked::new(config);
        Self { controller: model.controller(Default::default()).unwrap(), model }
    }

    pub(crate) fn queue(&self, depth: usize) -> Queue<'_> {
        let driver = self.controller.queue(&self.controller.namespace(1).unwrap(), depth, None);
        Queue::new(driver.unwrap(), heap_slots(depth)).unwrap()
    }

    pub(crate) fn buffer(&self, len: usize) -> Buffer {
        self.controller.hal().alloc(len, 4096).unwrap()
    }

    /// A buffer that starts `skew` bytes into a page.
    pub(crate) fn skewed(&self, skew: usize, len: usize) -> Buffer {
        self.buffer(skew + len).split_off(skew)
    }

    pub(crate) fn read(&self, offset: u64) -> Request {
        Request::read(offset, self.buffer(4096)).user_data(offset)
    }

    pub(crate) fn now(&self) -> Duration {
        self.controller.hal().now()
    }

    /// Polls while `time` passes, until there is a completion.
    pub(crate) fn within(&self, queue: &mut Queue, time: Duration) -> Option<Completion> {
        let deadline = self.now() + time;
        while !queue.poll() && self.now() < deadline {
            self.controller.hal().pause();
        }
        queue.pop()
    }

    #[track_caller]
    pub(crate) fn next(&self, queue: &mut Queue) -> Completion {
        self.within(queue, 3 * TIMEOUT).expect("a completion")
    }

    #[track_caller]
    pub(crate) fn run(&self, queue: &mut Queue, request: Request) -> Completion {
        queue.submit(request).unwrap();
        self.next(queue)
    }

    /// Submits a request that the controller fetches and then holds.
    pub(crate) fn stall(&self, queue: &mut Queue, request: Request) {
        self.model.lock().faults.hold_io = 1;
        queue.submit(request).unwrap();
        queue.poll();
        assert_eq!(self.model.lock().faults.hold_io, 0);
    }

    /// Writes through `buffer` and reads back through it, checking the medium in between.
    #[track_caller]
    pub(crate) fn round_trip(&self, queue: &mut Queue, offset: u64, mut buffer: Buffer) {
        let expected = pattern(offset + buffer.as_ptr().addr() as u64, buffer.len());
        buffer.copy_from_slice(&expected);
        let written = self.run(queue, Request::write(offset, buffer));
        assert_eq!(written.result, Ok(0));
        let medium = self.model.lock().disk()[offset as usize..][..expected.len()].to_vec();
        assert_same(&medium, &expected, "the medium");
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
            let completion = self.next(queue);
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
