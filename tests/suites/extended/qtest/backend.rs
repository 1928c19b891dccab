//! Wraps the driver as a [`Device`], which is what the conformance suites take.
#![allow(unsafe_code, reason = "starts the driver, and implements `Driver` by forwarding to it")]

use std::sync::Arc;
use std::time::Duration;

use blkring::backend::{Backend, Channel, Mapper, QueueOptions, Waker};
use blkring::driver::{Driver, Jobs};
use blkring::raw::Segment;
use blkring::{Device, Limits};
use blkring_drivers::virtio::{self, Config, QueueDriver};
use blkring_tests::conformance::TEST_TIMEOUT;

use super::Qemu;
use super::memory::{Ram, RamHal};
use super::transport::QtestTransport;

type VirtioDevice = Arc<virtio::Device<QtestTransport, RamHal>>;

/// Starts the QEMU that is unpacked in `root`, with a virtio-blk device that has these `properties`
/// and is backed by the block device `disk`. QEMU ends when the result is dropped.
pub(crate) fn open(root: &str, disk: &str, properties: &str) -> Device {
    let transport = QtestTransport::new(Qemu::start(root, disk, properties));
    let hal = RamHal::new(&transport.qemu.directory.path().join("ram"));
    let ram = hal.ram.clone();
    let mut config = Config::default();
    config.timeout = TEST_TIMEOUT;
    // SAFETY: the HAL's addresses are those of this QEMU's RAM, and no guest runs there.
    let device = Arc::new(unsafe { virtio::Device::new(transport, hal, config) }.unwrap());
    Device::from_backend(Arc::new(QtestBackend { device, ram }), false).unwrap()
}

struct QtestBackend {
    device: VirtioDevice,
    ram: Arc<Ram>,
}

impl Backend for QtestBackend {
    fn driver(&self) -> &'static str {
        "virtio-blk-qtest"
    }

    fn limits(&self) -> Limits {
        self.device.limits()
    }

    fn channel(self: Arc<Self>, options: QueueOptions) -> blkring::Result<Box<dyn Channel>> {
        // SAFETY: an `Arc` always dereferences to the same device.
        let driver = unsafe { QueueDriver::with_handle(self.device.clone(), options.depth) }?;
        Ok(Box::new(PolledChannel(driver)))
    }

    fn max_queues(&self) -> usize {
        self.device.info().queues.into()
    }

    fn mapper(&self) -> Option<Arc<dyn Mapper>> {
        Some(self.ram.clone())
    }
}

/// A queue without an interrupt.
struct PolledChannel(QueueDriver<QtestTransport, RamHal, VirtioDevice>);

// SAFETY: only the wrapped driver starts and finishes jobs.
unsafe impl Driver for PolledChannel {
    fn limits(&self) -> Limits {
        self.0.limits()
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        self.0.poll(jobs);
        if self.0.occupied() != 0 {
            // QEMU may need this CPU to make progress.
            std::thread::sleep(Duration::from_micros(200));
            jobs.poll_again();
        }
    }

    fn depth(&self) -> usize {
        self.0.depth()
    }

    fn tick(&mut self, jobs: &mut Jobs) {
        self.0.tick(jobs);
    }

    fn zeroes(&self) -> Segment<'_> {
        self.0.zeroes()
    }

    fn stop(&mut self, jobs: &mut Jobs) -> bool {
        self.0.stop(jobs)
    }
}

impl Channel for PolledChannel {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}
