//! Fuzzes the NVMe driver with a controller that corrupts its registers, its Identify data, its
//! completions, its zone and placement reports, its asynchronous events and its log pages.

use blkring::Buffer;
use blkring::backend::{Arena, heap_slots};
use blkring::nvme::Transport;
use blkring_core::Queue;
use blkring_drivers::nvme::spec::{Status, oncs};
use blkring_drivers::nvme::{
    self, BlockFormat, Controller, Event, EventMonitor, FormatOptions, LogPage,
};

use super::nvme_typed;
use super::traffic::{self, Clock, Device, FastClockHal};
use super::{Input, MessageKind, Mutator};
use crate::nvme_model::{Config, MetadataConfig, Model, ModelHal, NamespaceConfig, ZoneConfig};

const ZONE_BYTES: u64 = 32 << 10;

struct Target {
    model: Model,
    arena: Arena,
}

pub(super) fn run(bytes: &[u8]) -> usize {
    let input = &mut Input(bytes);
    let topics =
        [MessageKind::Setup, MessageKind::Description, MessageKind::Traffic, MessageKind::Report];
    let (mutator, model) = (Mutator::little_endian(input, &topics), Model::new(config(input)));
    model.lock().faults.mutator = mutator.clone();
    let target = Target { arena: Arena::new(Some(model.mapper())), model };
    let successes = target.drive(input).unwrap_or(0);
    if !mutator.has_mutated() {
        target.model.assert_no_violations();
    }
    successes
}

fn config(input: &mut Input<'_>) -> Config {
    let lbads = input.pick(&[9, 12]);
    let zones = ZoneConfig {
        size_blocks: ZONE_BYTES >> lbads,
        capacity_blocks: input.pick(&[ZONE_BYTES, ZONE_BYTES / 2]) >> lbads,
        max_open: input.pick(&[0, 2]),
        max_active: input.pick(&[0, 3]),
        reads_cross_zones: input.one_in(2),
    };
    let version = input.pick(&[0x1_0400, 0x2_0000, 0x1_0300, 0x1_0000]);
    let metadata_bytes = input.pick(&[0, 0, 8, 16]);
    let has_guard_64 = input.one_in(2) && metadata_bytes == 16 && version >= 0x2_0000;
    let metadata = MetadataConfig {
        interleaved: input.one_in(2),
        dps: if metadata_bytes == 0 { 0 } else { input.pick(&[1, 0, 2, 3, 9]) },
        elbaf: MetadataConfig::GUARD_64 * u32::from(has_guard_64),
    };
    let namespace = NamespaceConfig {
        metadata_bytes,
        metadata,
        nsid: input.pick(&[1, 3]),
        blocks: (10 * ZONE_BYTES) >> lbads,
        lbads,
        zones: (input.one_in(2) && version >= 0x1_0300).then_some(zones),
        ..NamespaceConfig::default()
    };
    Config {
        mqes: input.pick(&[63, 3, 0xffff]),
        mdts: input.pick(&[5, 0, 1]),
        mpsmin: input.pick(&[0, 0, 0, 1]),
        version,
        oncs: Config::default().oncs | oncs::COMPARE | oncs::VERIFY | oncs::COPY,
        format_attributes: input.pick(&[Some(0), Some(7), None]),
        placement: input.one_in(2),
        sgls: input.one_in(2),
        shadow_doorbells: input.one_in(4),
        crdt: [0, 1, 600],
        left_enabled: input.one_in(4),
        namespaces: vec![namespace],
        ..Config::default()
    }
}

impl Target {
    fn drive(&self, input: &mut Input<'_>) -> Option<usize> {
        let mut config = nvme::Config::default();
        (config.timeout, config.admin_timeout) = (Clock::TIMEOUT, Clock::TIMEOUT);
        let hal = FastClockHal::new(ModelHal::new(&self.model));
        #[allow(unsafe_code, reason = "`Controller::new` needs a HAL that matches the device")]
        // SAFETY: the HAL maps its memory for this model, and no other driver uses the model.
        let controller = unsafe { Controller::new(self.model.clone(), hal, config) }.ok()?;
        let id = controller.namespaces().take(3).min_by_key(Result::is_err)?.ok()?;
        if input.one_in(8) {
            let mut options = FormatOptions::default();
            options.blocks = input.one_in(2).then_some(BlockFormat::new(512));
            options.timeout = Clock::TIMEOUT;
            _ = controller.format(id, options);
        }
        let mut namespace = controller.namespace(id).ok()?;
        controller.enable_typed_commands(&mut namespace).ok()?;
        let depth = input.pick(&[8, 1, 3]);
        let new_queue = |namespace: &_| {
            Queue::new(controller.queue(namespace, depth, None).ok()?, heap_slots(depth)).ok()
        };
        if namespace.limits().zones.is_some() {
            let mut queue = new_queue(&namespace)?;
            _ = namespace.scan_zone_capacity(&mut queue, self.buffer(512));
        }
        _ = controller.health();
        _ = controller.log_page(LogPage::new(input.pick(&[0xc0, 2])), &mut [0; 64]);
        let mut monitor = controller.events().ok();
        let mut queue = new_queue(&namespace)?;
        if input.one_in(2) {
            nvme_typed::run(&mut queue, &namespace, self, input);
        }
        let successes = traffic::run(&mut queue, self, input);
        drop(queue);
        for _ in 0..32 {
            self.model.work();
            if let Some(Ok(Some(event))) = monitor.as_mut().map(EventMonitor::poll) {
                check_event(event);
            }
        }
        Some(successes)
    }
}

fn check_event(event: Event) {
    match event {
        Event::NamespaceAttached { id, capacity } | Event::NamespaceResized { id, capacity } => {
            assert!(id != 0 && capacity != 0, "{event:?}");
        }
        Event::NamespaceDetached { id } => assert_ne!(id, 0),
        _ => assert_ne!(event, Event::HealthWarning { critical_warning: 0 }),
    }
}

impl Device for Target {
    fn buffer(&self, len: usize) -> Buffer {
        self.arena.take(len, 4096).unwrap()
    }

    fn disturb(&self, input: &mut Input<'_>) {
        let mut controller = self.model.lock();
        let (choice, value) = (input.below(13), input.number(2));
        match choice {
            0 => controller.faults.hold_io = 1 + value as usize % 4,
            1 => controller.release_held(),
            2 => controller.faults.abort_works ^= true,
            3 => controller.faults.fail_next_io = Some(Status(value as u16 >> 1 | 1)),
            4 => controller.faults.drop_admin_opcode = Some(value as u8 % 10),
            5 => controller.faults.fatal = true,
            6 => controller.faults.never_resets = true,
            8 => controller.faults.failing_io = (value as u16 >> 1 | 1, input.below(8) as usize),
            9 => controller.faults.failing_admin = (value as u16 & 0x1800 | 0x21, 2),
            10 => controller.raise_event(value as u32),
            11 => controller.set_critical_warning(value as u8),
            12 => {
                let nsid = 4 + value as u32 % 4;
                controller.attach_namespace(NamespaceConfig {
                    nsid,
                    blocks: 8,
                    ..Default::default()
                });
                match value >> 2 & 3 {
                    0 => controller.detach_namespace(nsid),
                    1 => controller.resize_namespace(nsid, 16),
                    _ => {}
                }
            }
            _ => controller.faults.removed_value = Some(if value % 2 == 0 { u32::MAX } else { 0 }),
        }
    }
}
