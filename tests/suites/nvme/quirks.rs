//! Drives that depart from the specification, and limits that real drives need.

use blkring::{ErrorKind, Request};
use blkring_drivers::nvme::{self, Quirks};
use blkring_tests::nvme_model::{Config, Model, NamespaceConfig, Server};

use crate::fixture::{CheckedModel, Fixture, kind, with_namespace};

/// A drive for each quirk that can be worked around, by its id in Linux's or SPDK's table.
const DRIVES: [(Quirks, (u16, u16)); 15] = [
    (Quirks::NO_WRITE_ZEROES, (0x8086, 0xf1a5)),
    (Quirks::NO_WRITE_ZEROES, (0x144d, 0xa822)),
    (Quirks::NO_SGL, (0x19e5, 0x3714)),
    (Quirks::DELAY_AFTER_DISABLE, (0x144d, 0xa821)),
    (Quirks::DELAY_AFTER_DISABLE, (0x144d, 0xa826)),
    (Quirks::DELAY_BEFORE_INIT, (0x8086, 0x0953)),
    (Quirks::DELAY_BEFORE_INIT, (0x8086, 0x0a53)),
    (Quirks::DELAY_AFTER_CREATE_QUEUE, (0x80ee, 0x4e56)),
    (Quirks::IDENTIFY_CNS, (0x8086, 0x5845)),
    (Quirks::NO_NAMESPACE_DESCRIPTORS, (0x126f, 0x2263)),
    (Quirks::STRIPE_SIZE, (0x8086, 0x0a54)),
    (Quirks::MEDIUM_PRIORITY, (0x8086, 0xf1a5)),
    (Quirks::QUEUE_DEPTH_ONE, (0x106b, 0x2001)),
    (Quirks::LARGE_QUEUES, (0x8086, 0x0b60)),
    (Quirks::ZERO_MQES, (0x144d, 0xa822)),
];

fn drive(quirks: Quirks, pci_id: Option<(u16, u16)>) -> Config {
    Config { quirks, pci_id, sgls: true, left_enabled: true, ..Config::default() }
}

/// Uses every part of the driver that a quirk affects, and returns the model's complaints.
fn exercise(drive: Config, quirks_off: Quirks) -> Vec<String> {
    let model = CheckedModel::new(drive);
    let mut config = nvme::Config::default();
    config.quirks_off = quirks_off;
    let controller = match model.controller(config) {
        Ok(controller) => controller,
        Err(error) => return vec![error.to_string()],
    };
    let fixture = Fixture { controller, model };
    assert_eq!(fixture.controller.namespaces().collect::<Vec<_>>(), [Ok(1)]);
    let mut queue = fixture.queue(8);
    for _ in 0..2 {
        fixture.round_trip(&mut queue, 28 << 10, fixture.buffer(64 << 10));
        fixture.round_trip(&mut queue, 30 << 10, fixture.buffer(4096));
        assert_eq!(fixture.run(&mut queue, Request::write_zeroes(28 << 10, 8192)).result, Ok(0));
        assert!(fixture.model.lock().disk()[28 << 10..36 << 10].iter().all(|&byte| byte == 0));
        fixture.read_many(&mut queue, 20);
        fixture.controller.reset().unwrap();
    }
    drop(queue);
    let Fixture { controller, model } = fixture;
    drop(controller);
    std::mem::take(&mut model.lock().stats.violations)
}

#[test]
fn each_listed_drive_works_and_would_not_without_its_quirk() {
    for (quirk, id) in DRIVES {
        assert_eq!(exercise(drive(quirk, Some(id)), Quirks::empty()), [""; 0], "{id:04x?}");
        assert_ne!(exercise(drive(quirk, Some(id)), quirk), [""; 0], "{id:04x?} {quirk:?}");
    }
    let tested: Quirks = DRIVES.iter().map(|&(quirk, _)| quirk).collect();
    assert_eq!(tested | Quirks::SINGLE_VECTOR | Quirks::LONG_SQES, Quirks::all());
}

#[test]
fn a_drive_is_found_by_its_model_number() {
    let samsung = |model| Config {
        identity: (0x144d, model),
        left_enabled: false,
        ..drive(Quirks::DELAY_AFTER_DISABLE, Some((0x144d, 0xa808)))
    };
    assert_eq!(exercise(samsung("Samsung Portable SSD X5"), Quirks::empty()), [""; 0]);
    assert_eq!(
        Fixture::new(Config { quirks: Quirks::empty(), ..samsung("Samsung SSD 970 EVO Plus") })
            .controller
            .quirks(),
        Quirks::empty()
    );
}

#[test]
fn without_a_pci_id_the_vendors_data_loss_quirks_apply() {
    for (quirk, vendor) in [(Quirks::NO_WRITE_ZEROES, 0x8086), (Quirks::NO_SGL, 0x19e5)] {
        let drive = Config { identity: (vendor, "any"), ..drive(quirk, None) };
        assert_eq!(Fixture::new(drive.clone()).controller.quirks(), quirk);
        assert_eq!(exercise(drive, Quirks::empty()), [""; 0]);
    }
}

#[test]
fn a_controller_with_one_vector_uses_no_other() {
    let apple = || drive(Quirks::SINGLE_VECTOR, Some((0x106b, 0x2001)));
    let fixture = Fixture::new(apple());
    let namespace = fixture.controller.namespace(1).unwrap();
    let refusal = kind(fixture.controller.queue(&namespace, 4, Some(1)));
    assert_eq!(refusal, Some(ErrorKind::Unsupported));

    let model = CheckedModel::new(apple());
    let device = model.open("").unwrap();
    for mut queue in [device.queue(4).unwrap(), device.queue(4).unwrap()] {
        assert_eq!(queue.execute(Request::flush()).unwrap().result, Ok(0));
    }
}

#[test]
fn a_controller_with_long_entries_is_refused_by_name() {
    let model = CheckedModel::new(drive(Quirks::LONG_SQES, Some((0x106b, 0x2005))));
    let error = model.open("").unwrap_err();
    assert!(error.to_string().contains("entries of 128 bytes"), "{error}");
}

#[test]
fn uri_keys_override_the_table_and_a_property_shows_the_result() {
    let model = Model::new(drive(Quirks::empty(), Some((0x8086, 0xf1a5))));
    let quirks =
        |keys| model.open(keys).map(|device| device.property("quirks").unwrap().to_string());
    assert_eq!(quirks("").unwrap(), "no-write-zeroes,medium-priority");
    assert_eq!(quirks("quirks-off=no-write-zeroes").unwrap(), "medium-priority");
    assert_eq!(quirks("quirks-off=all").unwrap(), "none");
    assert_eq!(
        quirks("quirks-off=all&quirks-on=no-sgl,stripe-size").unwrap(),
        "no-sgl,stripe-size"
    );
    let error = quirks("quirks-on=no-sgls").unwrap_err().to_string();
    assert!(error.contains("no quirk \"no-sgls\"") && error.contains("no-sgl, "), "{error}");
    let error = quirks("quirks-on=no-sgl&quirks-off=no-sgl").unwrap_err().to_string();
    assert!(error.contains("both name no-sgl"), "{error}");
}

#[test]
fn the_pci_id_is_read_over_vfio_user() {
    let model = CheckedModel::new(drive(Quirks::NO_WRITE_ZEROES, Some((0x1987, 0x5021))));
    let server = Server::start(&model);
    let device = blkring::open(server.uri()).unwrap();
    assert_eq!(device.property("pci-id"), Some("1987:5021".into()));
    assert_eq!(device.limits().max_write_zeroes, 0);
}

#[test]
fn transfers_are_split_at_the_optimal_io_boundary() {
    let commands = |noiob, offset, len| {
        let fixture = Fixture::new(with_namespace(NamespaceConfig { noiob, ..Default::default() }));
        fixture.round_trip(&mut fixture.queue(4), offset, fixture.buffer(len));
        fixture.model.lock().stats.io_commands / 2
    };
    assert_eq!(commands(32, 12 << 10, 4096), 1);
    assert_eq!(commands(32, 16 << 10, 16 << 10), 1);
    assert_eq!(commands(32, 14 << 10, 4096), 2);
    assert_eq!(commands(32, 512, 32 << 10), 3);
    assert_eq!(commands(24, 512, 32 << 10), 1, "only a power of two is used");
}

#[test]
fn one_discard_stays_below_4_gib() {
    let fixture =
        Fixture::new(with_namespace(NamespaceConfig { blocks: 1 << 34, ..Default::default() }));
    assert_eq!(fixture.queue(1).limits().max_discard, (4 << 30) - 512);
}
