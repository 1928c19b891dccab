//! Enabling, identifying and shutting down controllers with a range of capabilities.

#![allow(unsafe_code, reason = "calls `Controller::new` with a HAL that the test can inspect")]

use std::sync::Arc;
use std::time::Duration;

use blkring::{ErrorKind, Request, RequestError};
use blkring_drivers::hal::Hal;
use blkring_drivers::nvme::spec::{admin, version};
use blkring_drivers::nvme::{Controller, OwnedQueue};
use blkring_tests::nvme_model::{Config, Faults, Model, ModelHal, NamespaceConfig};

use crate::fixture::{CheckedModel, Fixture, kind, with_namespace};

/// Why a controller cannot be started, and how long it took to learn that.
fn start_error(config: Config, faults: Faults) -> (RequestError, Duration, CheckedModel) {
    let model = CheckedModel::new(config);
    model.lock().faults = faults;
    let hal = ModelHal::new(&model);
    // SAFETY: the HAL maps its memory for this model, and no other driver uses the model.
    let error =
        unsafe { Controller::new(Model::clone(&model), &hal, Default::default()) }.unwrap_err();
    (error, hal.now(), model)
}

#[test]
fn a_controller_left_enabled_is_reset_first() {
    let fixture = Fixture::new(Config { left_enabled: true, ..Config::default() });
    assert_eq!(fixture.model.lock().stats.resets, 1);
    fixture.round_trip(&mut fixture.queue(4), 0, fixture.buffer(4096));
}

#[test]
fn a_namespace_of_another_controller_is_refused() {
    let (ours, other) = (Fixture::default(), Fixture::default());
    let foreign = other.controller.namespace(1).unwrap();
    let error = ours.controller.queue(&foreign, 4, None).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    other.controller.queue(&foreign, 4, None).unwrap();
}

#[test]
fn drop_and_shutdown_both_shut_down_and_free_all_memory() {
    for is_explicit in [false, true] {
        let fixture = Fixture::default();
        fixture.read_many(&mut fixture.queue(4), 4);
        let Fixture { controller, model } = fixture;
        if is_explicit {
            controller.shutdown().unwrap()
        } else {
            drop(controller)
        }
        let model = model.lock();
        assert_eq!((model.stats.shutdowns, model.mapped_regions()), (1, 0));
    }
}

#[test]
fn no_reset_undoes_a_shutdown_unless_the_controller_could_still_reach_memory() {
    for (shadow_doorbells, resets) in [(false, 0), (true, 1)] {
        let Fixture { controller, model } =
            Fixture::new(Config { shadow_doorbells, ..Config::default() });
        controller.shutdown().unwrap();
        assert_eq!(model.lock().stats.resets, resets);
        let fixture = Fixture { controller: model.controller(Default::default()).unwrap(), model };
        fixture.read_many(&mut fixture.queue(4), 4);
    }

    let fixture = Fixture::default();
    std::mem::forget(fixture.queue(4));
    fixture.controller.shutdown().unwrap();
    let mut model = fixture.model.lock();
    assert_eq!(model.stats.resets, 1);
    let violations = std::mem::take(&mut model.stats.violations);
    assert_eq!(violations, ["shutdown before the I/O queues were deleted"]);
}

#[test]
fn the_shutdown_timeout_follows_rtd3e() {
    for (rtd3e, seconds) in [(0, 5), (90_000_000, 90), (u32::MAX, 900)] {
        let model = CheckedModel::new(Config { rtd3e, ..Config::default() });
        model.lock().faults.never_shuts_down = true;
        let hal = ModelHal::new(&model);
        // SAFETY: the HAL maps its memory for this model, and no other driver uses the model.
        let controller = unsafe { Controller::new(Model::clone(&model), &hal, Default::default()) };
        assert_eq!(kind(controller.unwrap().shutdown()), Some(ErrorKind::TimedOut));
        assert_eq!((hal.now().as_secs(), model.lock().stats.resets), (seconds, 1));
    }
}

#[test]
fn never_ready_is_bounded_by_the_controllers_own_timeout() {
    let (error, waited, model) =
        start_error(Config::default(), Faults { never_ready: true, ..Faults::default() });
    assert_eq!(
        error.to_string(),
        "the controller did not become ready within its time-out (CAP.TO or CRTO)"
    );
    assert!((500..1500).contains(&waited.as_millis()), "{waited:?}");
    assert_eq!(model.lock().mapped_regions(), 0);
}

#[test]
fn crto_extends_the_ready_timeout_beyond_cap_to() {
    for (crwmt, seconds) in [(600, 300), (u16::MAX, 900)] {
        let config = Config { crwmt, ..Config::default() };
        let (_, waited, _) = start_error(config, Faults { never_ready: true, ..Faults::default() });
        // It waits once to enable the controller, and once more before it may disable it.
        assert_eq!(waited.as_secs(), 2 * seconds);
    }
}

#[test]
fn a_reset_that_never_ends_is_an_error() {
    let config = Config { left_enabled: true, ..Config::default() };
    let (error, ..) = start_error(config, Faults { never_resets: true, ..Faults::default() });
    assert_eq!(
        error.to_string(),
        "the controller did not finish its reset within its time-out (CAP.TO or CRTO)"
    );
}

#[test]
fn a_fatal_status_ends_the_wait_for_ready() {
    let (error, waited, _) =
        start_error(Config::default(), Faults { fatal_on_enable: true, ..Faults::default() });
    assert_eq!(error.to_string(), "the controller reports a fatal status");
    assert!(waited < Duration::from_millis(100));
}

#[test]
fn all_ones_and_all_zeros_are_a_controller_that_is_gone() {
    for value in [u32::MAX, 0] {
        let (error, ..) = start_error(
            Config::default(),
            Faults { removed_value: Some(value), ..Faults::default() },
        );
        assert_eq!(error.kind(), ErrorKind::Gone);
    }
}

#[test]
fn an_admin_command_that_is_lost_at_the_start_is_an_error() {
    for opcode in [admin::IDENTIFY, admin::SET_FEATURES] {
        let (error, _, model) = start_error(
            Config::default(),
            Faults { drop_admin_opcode: Some(opcode), ..Faults::default() },
        );
        assert_eq!((error.kind(), model.lock().mapped_regions()), (ErrorKind::TimedOut, 0));
    }
}

#[test]
fn invalid_capabilities_are_refused() {
    let cases = [
        (Config { dstrd: 15, ..Config::default() }, "doorbells lie outside"),
        (Config { bar_bytes: 4096, ..Config::default() }, "doorbells lie outside"),
        (Config { mqes: 0, ..Config::default() }, "cannot hold a command"),
        (Config { mpsmin: 15, ..Config::default() }, "larger than 64 KiB"),
    ];
    for (config, cause) in cases {
        let (error, ..) = start_error(config, Faults::default());
        assert!(error.message().contains(cause), "{error}");
    }
}

#[test]
fn every_doorbell_stride_works_with_as_many_queues_as_fit_the_bar() {
    for (dstrd, queues) in [(0, 16), (1, 16), (4, 16), (8, 5), (9, 2)] {
        for shadow_doorbells in [false, true] {
            let fixture = Fixture::new(Config { dstrd, shadow_doorbells, ..Config::default() });
            assert_eq!(fixture.controller.max_queues(), queues);
            let mut all: Vec<_> = (0..queues).map(|_| fixture.queue(2)).collect();
            all.iter_mut().for_each(|queue| fixture.read_many(queue, 150));
        }
    }
}

#[test]
fn requests_beyond_mqes_wait_in_software() {
    for mqes in [1, 2, 6] {
        let fixture = Fixture::new(Config { mqes, ..Config::default() });
        let mut queue = fixture.queue(32);
        assert_eq!(queue.depth(), 32);
        fixture.read_many(&mut queue, 200);
    }
}

#[test]
fn the_largest_mqes_takes_the_deepest_queue() {
    let fixture = Fixture::new(Config { mqes: 0xffff, ..Config::default() });
    let mut queue = fixture.queue(blkring::MAX_DEPTH);
    for _ in 0..3 {
        while queue.submit(Request::flush()).is_ok() {}
        queue.poll();
        let succeeded = std::iter::from_fn(|| queue.pop()).filter(|done| done.result.is_ok());
        assert_eq!(succeeded.count(), blkring::MAX_DEPTH);
    }
}

#[test]
fn queue_ids_are_reused_and_can_run_out() {
    let fixture = Fixture::new(Config { io_queues: 3, ..Config::default() });
    let namespace = fixture.controller.namespace(1).unwrap();
    let mut queues: Vec<_> = (0..3).map(|_| fixture.queue(4)).collect();
    assert_eq!(kind(fixture.controller.queue(&namespace, 4, None)), Some(ErrorKind::Busy));
    for round in 0..10 {
        queues.remove(round % 3);
        assert_eq!(fixture.model.lock().io_queues(), 2);
        queues.push(fixture.queue(4));
        queues.iter_mut().for_each(|queue| fixture.read_many(queue, 7));
    }
    assert_eq!(kind(fixture.controller.queue(&namespace, 0, None)), Some(ErrorKind::InvalidInput));
}

#[test]
fn namespaces_are_listed_whatever_their_number_and_the_version() {
    for (version, count) in [(version(1, 0), 3), (version(1, 2), 3), (version(2, 0), 1100)] {
        let ids: Vec<u32> = (1..=count).map(|index| index * 3).collect();
        let namespace = |&nsid| NamespaceConfig { nsid, blocks: nsid.into(), ..Default::default() };
        let fixture = Fixture::new(Config {
            version,
            namespaces: ids.iter().map(namespace).collect(),
            ..Config::default()
        });
        assert_eq!(fixture.controller.namespaces().collect::<Result<Vec<_>, _>>(), Ok(ids));
        assert_eq!(fixture.controller.namespace(6).unwrap().limits().capacity, 6 * 512);
        for absent in [0, 1, 100_000, u32::MAX] {
            assert_eq!(kind(fixture.controller.namespace(absent)), Some(ErrorKind::NotFound));
        }
    }
}

#[test]
fn the_block_size_is_that_of_the_format_in_use() {
    for lbads in [9, 12, 16] {
        let fixture = Fixture::new(with_namespace(NamespaceConfig {
            lbads,
            blocks: 64,
            ..Default::default()
        }));
        let mut queue = fixture.queue(1);
        let limits = *queue.limits();
        assert_eq!((limits.request_alignment, limits.capacity), (1 << lbads, 64 << lbads));
        fixture.round_trip(&mut queue, 61 << lbads, fixture.buffer(3 << lbads));
    }
}

#[test]
fn preferred_sizes_count_only_where_the_namespace_says_that_they_are_valid() {
    let all = (4096, 16 << 10, 8192);
    let cases = [(0, (512, 0, 512)), (0x10, all), (0x20, (4096, 16 << 10, 512)), (0x30, all)];
    for (nsfeat, expected) in cases {
        let fixture =
            Fixture::new(with_namespace(NamespaceConfig { nsfeat, ..Default::default() }));
        let limits = fixture.controller.namespace(1).unwrap().limits();
        let found = (limits.optimal_alignment, limits.optimal_size, limits.discard_alignment);
        assert_eq!(found, expected, "NSFEAT {nsfeat:#x}");
    }
}

#[test]
fn formats_that_cannot_be_used_are_refused_by_name() {
    let cases = [
        (NamespaceConfig { lbads: 0, ..Default::default() }, "block size"),
        (NamespaceConfig { lbads: 200, ..Default::default() }, "block size"),
        (NamespaceConfig { blocks: u64::MAX, ..Default::default() }, "8 EiB"),
    ];
    for (namespace, cause) in cases {
        let error = Fixture::new(with_namespace(namespace)).controller.namespace(1).unwrap_err();
        assert!(error.message().contains(cause), "{error}");
    }
}

#[test]
fn one_value_owns_a_disk_and_shuts_it_down() {
    let Fixture { controller, model } = Fixture::default();
    let namespace = controller.namespace(1).unwrap();
    // SAFETY: an `Arc` keeps its contents at one address.
    let driver = unsafe { OwnedQueue::with_handle(Arc::new(controller), &namespace, 4, None) };
    let mut disk =
        blkring_core::Queue::new(driver.unwrap(), blkring::backend::heap_slots(4)).unwrap();
    model.lock().disk()[0] = 7;
    let use_and_drop = move || {
        let buffer = disk.driver().controller().hal().alloc(512, 512).unwrap();
        disk.driver().controller().reset().unwrap();
        disk.execute(Request::read(0, buffer)).unwrap().try_into_buffer().unwrap()[0]
    };
    assert_eq!(std::thread::spawn(use_and_drop).join().unwrap(), 7);
    let model = model.lock();
    assert_eq!((model.stats.shutdowns, model.mapped_regions()), (1, 0));
}
