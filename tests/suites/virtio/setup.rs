//! Tests device initialization: feature negotiation, limits, and devices that cannot be used.
#![allow(
    unsafe_code,
    reason = "implements a `Hal` over low memory, and wraps the model in an `Adapter`"
)]

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use blkring::{Buffer, Domain, ErrorKind, Region, Request, RequestError};
use blkring_drivers::hal::Hal;
use blkring_drivers::virtio::{Adapter, Config, Features, QueueDriver};
use blkring_tests::conformance::pattern;
use blkring_tests::virtio_model::{Fault, Geometry, HeapHal, Model, State, feature};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

use crate::fixture::{Fixture, kind, new_device, run};

#[track_caller]
fn assert_refused(
    prepare: impl FnOnce(&mut State),
    config: Config,
    kind: ErrorKind,
    message: &str,
) {
    let model = Model::new(Geometry { is_null: true, ..Default::default() });
    prepare(&mut model.lock());
    let hal = HeapHal::default();
    let error = new_device(model, hal.clone(), config).unwrap_err();
    assert!(error.kind() == kind && error.message().contains(message), "{error:?}");
    hal.assert_no_leak();
}

fn patch(offset: usize, bytes: &[u8]) -> impl FnOnce(&mut State) {
    move |state| state.disk.config_patches.push((offset, bytes.to_vec()))
}

#[test]
fn limits_follow_the_configuration() {
    let mut config = Config::default();
    (config.queues, config.queue_size, config.max_segments) = (9, 2048, 99);
    let fixture = Fixture::with(Geometry { max_queue_size: 1000, ..Default::default() }, config);
    let (info, limits) = (fixture.device.info(), fixture.device.limits());
    assert_eq!((info.queues, info.max_queues, info.queue_size, info.max_depth), (2, 2, 512, 512));
    assert_eq!(info.serial(), b"model-0123456789abcd");
    assert_eq!((limits.max_segments, limits.max_segment_len), (30, 64 << 10));
    assert_eq!((limits.optimal_alignment, limits.optimal_size), (4096, 32 << 10));
    assert_eq!((limits.max_discard, limits.max_write_zeroes), (256 << 10, 256 << 10));
    assert_eq!((limits.discard_alignment, limits.flush_needed, limits.zones), (8192, true, None));
}

#[test]
fn a_device_with_no_optional_feature_works() {
    let bare = Geometry {
        features: feature::VERSION_1,
        seg_max: 1,
        size_max: u32::MAX,
        ..Default::default()
    };
    let fixture = Fixture::with(bare, Config::default());
    let mut queue = fixture.queue(256);
    assert_eq!((queue.depth(), queue.limits().max_segments), (85, 1));
    fixture.assert_works(&mut queue);
    assert_eq!(kind(&run(&mut queue, Request::discard(0, 512))), Err(ErrorKind::Unsupported));
    assert_eq!(kind(&run(&mut queue, Request::write_zeroes(0, 100 << 10))), Ok(0));
    assert_eq!(kind(&run(&mut queue, Request::flush())), Ok(0));
    assert!(fixture.model.lock().disk.bytes.iter().all(|byte| *byte == 0));
    assert!(fixture.model.lock().disk.log[1..].iter().all(|(kind, _)| *kind <= 1));
    assert_eq!(fixture.device.set_write_cache(false).unwrap_err().kind(), ErrorKind::Unsupported);
}

#[test]
fn access_platform_and_read_only_cannot_be_declined() {
    let mut config = Config::default();
    config.features = Features::empty();
    let mut geometry = Geometry::default();
    geometry.features |= feature::RO | 1 << 40;
    let fixture = Fixture::with(geometry, config);
    let essential = feature::VERSION_1 | feature::ACCESS_PLATFORM | feature::RO;
    assert_eq!(
        fixture.model.lock().observed.features,
        essential | feature::BLK_SIZE | feature::SIZE_MAX
    );
    let write = run(&mut fixture.queue(1), Request::write(0, fixture.buffer(512)));
    assert_eq!(kind(&write), Err(ErrorKind::ReadOnly));
}

/// The model panics if its status is written before the reset has ended.
#[test]
fn a_running_device_is_reset_first_and_waited_for() {
    let model = Model::new(Geometry::default());
    model.lock().status = 15;
    model.lock().reset_delay = 20;
    let device = new_device(model.clone(), HeapHal::default(), Config::default()).unwrap();
    assert_eq!(model.lock().observed.resets, 1);
    drop(device);
    assert_eq!(model.lock().status, 0);
}

#[test]
fn unusable_devices_are_refused_with_the_reason() {
    use ErrorKind::{Gone, Protocol, TimedOut, Unsupported};
    let config = Config::default();
    let never_resets = |state: &mut State| (state.status, state.reset_delay) = (15, u64::MAX);
    assert_refused(never_resets, config, TimedOut, "reset");
    assert_refused(|state| state.status = 0xff, config, Gone, "gone");
    assert_refused(
        |state| state.refuses_features = true,
        config,
        Unsupported,
        "refused the features",
    );
    assert_refused(|state| state.disk.geometry.features = 0, config, Unsupported, "legacy-only");
    assert_refused(|state| state.disk.geometry.max_queue_size = 3, config, Unsupported, "no queue");
    assert_refused(
        |state| state.has_unstable_generation = true,
        config,
        Protocol,
        "changed during each of 16 attempts",
    );
    assert_refused(
        |state| state.is_stalled = true,
        config,
        TimedOut,
        "complete its first requests",
    );
    assert_refused(|state| state.faults.push_back(Fault::Id(1)), config, Protocol, "not in flight");
    assert_refused(patch(0, &[0xff; 8]), config, Protocol, "8 EiB");
    assert_refused(patch(8, &[1, 0, 0, 0]), config, Protocol, "less than one block");
    for block in [1u32, 513, 1 << 17, u32::MAX] {
        assert_refused(patch(20, &block.to_le_bytes()), config, Protocol, "block size");
    }
}

#[test]
fn bad_configurations_are_refused_with_the_reason() {
    let refused = |change: fn(&mut Config), message| {
        let mut config = Config::default();
        change(&mut config);
        assert_refused(|_| {}, config, ErrorKind::InvalidInput, message);
    };
    refused(|config| config.queues = 0, "number of queues");
    refused(|config| config.queues = 129, "number of queues");
    refused(|config| config.queue_size = 2, "queue size");
    refused(|config| config.queue_size = 100, "queue size");
    refused(|config| config.max_segments = 0, "segment");
    refused(|config| config.timeout = Duration::ZERO, "time-out");
}

#[test]
fn no_configuration_makes_the_driver_panic() {
    let mut started = 0;
    for seed in 0..3000 {
        let (mut geometry, noise) = (Geometry::default(), pattern(seed, 16));
        (geometry.is_null, geometry.size_max) = (true, u32::MAX);
        geometry.features |= feature::ZONED;
        let model = Model::new(geometry);
        for [at, len, byte, extreme] in noise.as_chunks().0.iter().map(|word| word.map(usize::from))
        {
            let byte = [0, 1, 0xff, byte as u8][extreme % 4];
            model.lock().disk.config_patches.push((at % 93, vec![byte; 1 + len % 4]));
        }
        if let Ok(device) = new_device(model, HeapHal::default(), Config::default()) {
            assert_eq!(device.limits().checked(), Ok(device.limits()));
            started += 1;
        }
    }
    assert!((500..2500).contains(&started), "{started} of the devices started");
}

#[test]
fn a_device_need_not_have_a_serial_number() {
    let model = Model::new(Geometry::default());
    model.lock().faults.push_back(Fault::Status(2));
    let device = new_device(model, HeapHal::default(), Config::default()).unwrap();
    assert_eq!(device.info().serial(), b"");
}

#[test]
fn there_are_as_many_queues_as_were_set_up() {
    let mut config = Config::default();
    config.queues = 2;
    let fixture = Fixture::new(config);
    let (first, mut second) = (fixture.queue(1), fixture.queue(1));
    assert_eq!(QueueDriver::new(&fixture.device, 1).unwrap_err().kind(), ErrorKind::Busy);
    drop(first);
    assert_eq!((fixture.queue(1).driver().index(), second.driver().index()), (0, 1));
    fixture.assert_works(&mut second);
}

/// A HAL whose addresses are low enough for a legacy device's 32-bit page frame numbers.
struct LowHal(RefCell<Region>);

impl LowHal {
    fn new() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(1 << 30);
        let (len, access) = (1 << 20, ProtFlags::READ | ProtFlags::WRITE);
        let hint = NEXT.fetch_add(len, Ordering::Relaxed) as *mut _;
        // SAFETY: the address is only a hint. The memory is never unmapped, and the model reaches
        // it at its own address.
        let region = unsafe {
            let start = mmap_anonymous(hint, len, access, MapFlags::PRIVATE).unwrap();
            let memory = std::slice::from_raw_parts_mut(start.cast(), len);
            Region::from_static_dma(memory, Domain::PHYSICAL, start as u64)
        };
        Self(RefCell::new(region.unwrap()))
    }
}

// SAFETY: the model runs in this process and treats a DMA address as a pointer, so it can reach
// every buffer and is cache-coherent.
unsafe impl Hal for LowHal {
    fn domain(&self) -> Domain {
        Domain::PHYSICAL
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        self.0.borrow_mut().take_aligned(len, alignment)
    }

    fn now(&self) -> Duration {
        blkring::backend::now()
    }
}

#[test]
fn the_adapter_works_with_modern_and_legacy_transports() {
    for mask in [u64::MAX, u32::MAX.into()] {
        let mut geometry = Geometry::default();
        geometry.features &= mask;
        if geometry.features & feature::VERSION_1 == 0 {
            geometry.features |= feature::ANY_LAYOUT;
        }
        let (model, hal) = (Model::new(geometry), LowHal::new());
        // SAFETY: the model is a single device, and reports its real status.
        let transport = unsafe { Adapter::new(model.clone()) }.unwrap();
        let device = new_device(transport, &hal, Config::default()).unwrap();
        assert_eq!(device.info().features.bits(), geometry.features);
        assert_eq!((device.limits().capacity, device.limits().optimal_size), (8 << 20, 32 << 10));
        device.set_write_cache(false).unwrap();
        assert_eq!(device.write_cache(), Ok(false));

        model.lock().disk.bytes[512..1024].fill(7);
        let buffer = hal.alloc(512, 512).unwrap();
        let mut slots = [blkring_core::Slot::new()];
        let read = device.queue(&mut slots).unwrap().execute(Request::read(512, buffer)).unwrap();
        assert_eq!((read.result, read.bytes()), (Ok(0), Some(&[7; 512][..])));
    }
}

/// The model panics if a field is read whose feature it does not offer.
#[test]
fn only_the_fields_of_offered_features_are_read() {
    for feature in [0, feature::MQ, feature::WRITE_ZEROES, feature::ZONED | feature::DISCARD] {
        let model =
            Model::new(Geometry { features: feature::VERSION_1 | feature, ..Default::default() });
        // SAFETY: the model is a single device, and reports its real status.
        let transport = unsafe { Adapter::new(model) }.unwrap();
        let device = new_device(transport, HeapHal::default(), Config::default()).unwrap();
        assert_eq!(device.info().features.bits(), feature::VERSION_1 | feature);
    }
}
