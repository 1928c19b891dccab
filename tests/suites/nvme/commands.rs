//! The encoding of commands and the decoding of their completions.

#![allow(unsafe_code, reason = "tests passthrough and raw admin commands, and implements a `Hal`")]

use std::sync::Mutex;
use std::time::Duration;

use blkring::backend::{allocate, heap_slots};
use blkring::raw::Segment;
use blkring::{Buffer, BufferList, Domain, ErrorKind, Flags, Request, RequestError};
use blkring_drivers::hal::{Direction, Hal};
use blkring_drivers::nvme::spec::{Command, Status, admin, io, version};
use blkring_drivers::nvme::{Controller, passthrough};
use blkring_tests::conformance::{assert_same, pattern};
use blkring_tests::nvme_model::{Config, Model, ModelHal, NamespaceConfig};

use crate::fixture::{CheckedModel, Fixture, TIMEOUT, kind, with_namespace};

#[test]
fn every_length_and_alignment_is_described_correctly() {
    for (sgls, mpsmin) in [(false, 0), (true, 0), (false, 2), (true, 4)] {
        let fixture = Fixture::new(Config { sgls, mpsmin, ..Config::default() });
        let mut queue = fixture.queue(3);
        for page_offset in
            [0, 512, 3584, 4, 4092].into_iter().filter(|page_offset| sgls || page_offset % 512 == 0)
        {
            for len in [512, 4096, 4608, 8192, 8704, 12 << 10, 32 << 10, 128 << 10, 129 << 10] {
                fixture.round_trip(&mut queue, 1 << 20, fixture.buffer_at_offset(page_offset, len));
            }
        }
        let stats = fixture.model.lock().stats.clone();
        assert_eq!((stats.sgls > 0, stats.prp_lists > 0), (sgls, !sgls));
    }
}

#[test]
fn a_transfer_is_split_at_mdts_and_before_a_prp_list_would_cross_a_page() {
    for (mdts, sgls, commands) in
        [(1, false, 640), (9, false, 3), (0, false, 3), (255, false, 3), (0, true, 1)]
    {
        let fixture = Fixture::new(Config { mdts, sgls, ..Config::default() });
        fixture.round_trip(&mut fixture.queue(2), 512, fixture.buffer_at_offset(3584, 5 << 20));
        assert_eq!(fixture.model.lock().stats.io_commands, 2 * commands, "MDTS {mdts}");
    }
}

#[test]
fn commands_in_flight_together_have_lists_of_their_own() {
    for sgls in [false, true] {
        let fixture = Fixture::new(Config { sgls, mapped_doorbells: true, ..Config::default() });
        let expected = pattern(1, 8 << 17);
        fixture.model.lock().disk()[..expected.len()].copy_from_slice(&expected);
        let mut queue = fixture.queue(8);
        for index in 0..8 {
            let list = list(&fixture, &[(512, (64 << 10) - 512), (0, (64 << 10) + 512)]);
            queue.submit(Request::read_vectored(index << 17, list).user_data(index << 17)).unwrap();
        }
        for _ in 0..8 {
            let completion = fixture.next_completion(&mut queue);
            let offset = completion.user_data as usize;
            let found = contents(&completion.into_buffers().unwrap());
            assert_same(&found, &expected[offset..][..1 << 17], offset);
        }
    }
}

/// Buffers, each given as its offset in a page and its length.
fn list(fixture: &Fixture, shapes: &[(usize, usize)]) -> BufferList {
    let mut list = BufferList::new(allocate(None, 4096).unwrap().take(4096).unwrap()).unwrap();
    for (index, &(page_offset, len)) in shapes.iter().enumerate() {
        let mut buffer = fixture.buffer_at_offset(page_offset, len);
        buffer.copy_from_slice(&pattern(index as u64, len));
        list.push(buffer).unwrap();
    }
    list
}

fn contents(list: &BufferList) -> Vec<u8> {
    list.iter().flat_map(|buffer| buffer.iter().copied()).collect()
}

#[test]
fn vectored_requests_take_as_few_commands_as_prps_or_sgls_allow() {
    let on_pages: &[_] = &[(3584, 512), (0, 8192), (0, 512)];
    let with_gaps: &[_] = &[(0, 512), (512, 1024), (0, 512)];
    let cases = [
        (false, on_pages, 1),
        (false, with_gaps, 3),
        (true, with_gaps, 1),
        (true, &[(4, 100), (8, 412)], 1),
        (true, &[(0, 512); 40], 2),
    ];
    for (sgls, shapes, commands) in cases {
        let fixture = Fixture::new(Config { sgls, ..Config::default() });
        let list = list(&fixture, shapes);
        let expected = contents(&list);
        assert_eq!(
            fixture.run(&mut fixture.queue(1), Request::write_vectored(0, list)).result,
            Ok(0)
        );
        let mut model = fixture.model.lock();
        assert_same(&model.disk()[..expected.len()], &expected, "the namespace's contents");
        assert_eq!(model.stats.io_commands, commands, "{shapes:?}");
    }
}

#[test]
fn what_prps_cannot_describe_never_reaches_the_controller() {
    let fixture = Fixture::default();
    let fragments = Request::write_vectored(0, list(&fixture, &[(4, 100), (8, 412)]));
    for request in [fragments, Request::read(0, fixture.buffer_at_offset(4, 512))] {
        assert_eq!(
            kind(fixture.run(&mut fixture.queue(1), request).result),
            Some(ErrorKind::Misaligned)
        );
    }
    assert_eq!(fixture.model.lock().stats.io_commands, 0);
}

#[test]
fn flags_and_ranges_reach_the_controller() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(1);
    fixture.model.lock().disk()[..8192].fill(1);
    let cases = [
        (Request::write(1 << 20, fixture.buffer(1024)).flags(Flags::FUA), 0x01, 2048, 1 << 30 | 1),
        (Request::write_zeroes(512, 1024), 0x08, 1, 1 << 25 | 1),
        (Request::write_zeroes(512, 512).flags(Flags::NO_UNMAP), 0x08, 1, 0),
        (Request::discard(4096, 1024), 0x09, 4 << 32, 0),
        (Request::flush(), 0x00, 0, 0),
    ];
    for (request, opcode, dwords_10_and_11, cdw12) in cases {
        assert_eq!(fixture.run(&mut queue, request).result, Ok(0));
        let sent = fixture.model.lock().stats.last_io;
        assert_eq!((sent.opcode, sent.lba(), sent.cdw12.get()), (opcode, dwords_10_and_11, cdw12));
    }
    let blocks: Vec<u8> =
        fixture.model.lock().disk()[..8192].iter().step_by(512).copied().collect();
    assert_eq!(blocks, [1, 0, 0, 1, 1, 1, 1, 1, 0, 0, 1, 1, 1, 1, 1, 1]);
}

#[test]
fn a_drive_that_fetches_256_ranges_for_every_discard_stays_in_mapped_memory() {
    let fixture = Fixture::default();
    fixture.model.lock().faults.fetches_all_ranges = true;
    fixture.model.lock().disk()[..9 * 512].fill(1);
    let mut queue = fixture.queue(9);
    (0..9).for_each(|block| queue.submit(Request::discard(block * 512, 512)).unwrap());
    (0..9).for_each(|_| assert_eq!(fixture.next_completion(&mut queue).result, Ok(0)));
    assert_same(&fixture.model.lock().disk()[..9 * 512], &[0; 9 * 512], "the namespace's contents");
}

#[test]
fn blocks_beyond_32_bits_are_addressed() {
    let fixture =
        Fixture::new(with_namespace(NamespaceConfig { blocks: 1 << 40, ..Default::default() }));
    let mut queue = fixture.queue(1);
    fixture.submit_and_hold(&mut queue, fixture.read(0x12_3456_7890 << 9));
    assert_eq!(fixture.model.lock().stats.last_io.lba(), 0x12_3456_7890);
}

#[test]
fn a_controller_without_optional_commands_is_not_sent_them() {
    let fixture = Fixture::new(Config { oncs: 0, ..Config::default() });
    let mut queue = fixture.queue(1);
    fixture.model.lock().disk()[..1 << 18].fill(1);
    assert_eq!(fixture.run(&mut queue, Request::write_zeroes(0, 1 << 18)).result, Ok(0));
    assert_same(&fixture.model.lock().disk()[..1 << 18], &[0; 1 << 18], "the namespace's contents");
    assert_eq!(
        kind(fixture.run(&mut queue, Request::discard(0, 512)).result),
        Some(ErrorKind::Unsupported)
    );
    assert_eq!(fixture.model.lock().stats.last_io.opcode, io::WRITE);
}

#[test]
fn a_size_limit_for_an_optional_command_implies_support() {
    let config = Config { oncs: 0, wzsl: 1, dmrsl: 8, version: version(2, 0), ..Config::default() };
    let fixture = Fixture::new(config);
    let mut queue = fixture.queue(1);
    let cases = [
        (Request::write_zeroes(0, 16 << 10), io::WRITE_ZEROES, 2),
        (Request::discard(0, 16 << 10), io::DATASET_MANAGEMENT, 4),
    ];
    for (request, opcode, commands) in cases {
        assert_eq!(fixture.run(&mut queue, request).result, Ok(0));
        let fetched = std::mem::take(&mut fixture.model.lock().stats.io_commands);
        assert_eq!((fixture.model.lock().stats.last_io.opcode, fetched), (opcode, commands));
    }
}

#[test]
fn zeroing_deallocates_only_where_the_blocks_then_read_as_zeros() {
    for (dlfeat, cdw12) in [(0b1001, io::DEAC), (0b1010, 0), (0b1000, 0), (0b0001, 0)] {
        let fixture =
            Fixture::new(with_namespace(NamespaceConfig { dlfeat, ..Default::default() }));
        assert_eq!(fixture.run(&mut fixture.queue(1), Request::write_zeroes(0, 512)).result, Ok(0));
        assert_eq!(fixture.model.lock().stats.last_io.cdw12, cdw12, "DLFEAT {dlfeat:#b}");
    }
}

#[test]
fn an_error_keeps_the_controllers_status() {
    let fixture = Fixture::default();
    let mut queue = fixture.queue(1);
    let cases = [
        (0x281, ErrorKind::Media),
        // With Do Not Retry and More.
        (0x6280, ErrorKind::Media),
        (0x081, ErrorKind::NoSpace),
        (0x020, ErrorKind::ReadOnly),
        (0x007, ErrorKind::Aborted),
        (0x005, ErrorKind::Aborted),
        (0x01b, ErrorKind::Aborted),
        (0x01d, ErrorKind::Busy),
        (0x084, ErrorKind::Busy),
        (0x015, ErrorKind::PermissionDenied),
        (0x023, ErrorKind::PermissionDenied),
        (0x12c, ErrorKind::Unsupported),
        (0x7ff, ErrorKind::Io),
    ];
    for (code, expected) in cases {
        fixture.model.lock().faults.fail_next_io = Some(Status(code));
        let error = fixture.run(&mut queue, fixture.read(0)).result.unwrap_err();
        assert_eq!(
            (error.kind(), error.status()),
            (expected, Some(blkring::Status::Nvme(code & 0x7ff)))
        );
    }
}

#[test]
fn a_write_protected_namespace_is_read_only() {
    let fixture =
        Fixture::new(with_namespace(NamespaceConfig { read_only: true, ..Default::default() }));
    let refused = fixture.run(&mut fixture.queue(1), Request::write(0, fixture.buffer(512)));
    assert_eq!(
        (kind(refused.result), fixture.model.lock().stats.io_commands),
        (Some(ErrorKind::ReadOnly), 0)
    );
}

#[test]
fn raw_io_commands_carry_data_and_results() {
    for sgls in [false, true] {
        let fixture = Fixture::new(Config { sgls, ..Config::default() });
        let mut queue = fixture.queue(1);
        let mut raw = |command: Command, data| {
            // SAFETY: the command outlives the request, and reads no more than `data` holds.
            fixture.run(&mut queue, unsafe { passthrough(&command, data) })
        };
        fixture.model.lock().disk()[512..][..16 << 10].fill(7);
        fixture.model.lock().faults.next_result = Some(0x1122_3344_5566_7788);
        let read = Command { cdw12: 31.into(), ..Command::new(io::READ, 1).with_lba(1) };
        let completion = raw(read, Some(fixture.buffer(16 << 10)));
        assert_eq!(completion.result, Ok(0x1122_3344_5566_7788));
        assert_same(completion.bytes().unwrap(), &[7; 16 << 10], "what was read");

        assert_eq!(raw(Command::new(io::FLUSH, 1), None).result, Ok(0));
        assert_eq!(kind(raw(Command::new(0xf0, 1), None).result), Some(ErrorKind::Unsupported));
        assert_eq!(
            kind(raw(read, Some(fixture.buffer(1 << 20))).result),
            Some(ErrorKind::TooLarge)
        );
        assert_eq!(
            kind(raw(read, Some(fixture.buffer_at_offset(1, 16 << 10))).result),
            Some(ErrorKind::Misaligned)
        );
    }
}

#[test]
fn raw_admin_commands_carry_data_of_any_size_up_to_mdts() {
    let fixture = Fixture::default();
    let log = |data: &mut [u8]| {
        let dwords_z = (data.len() / 4 - 1) as u32;
        let command =
            Command::new(admin::GET_LOG_PAGE, u32::MAX).with_dwords(dwords_z << 16 | 2, 0);
        // SAFETY: Get Log Page writes only `data`, and changes no state of the controller.
        unsafe { fixture.controller.admin(command, data, TIMEOUT) }
    };
    for len in [4, 4096, 8192, 128 << 10] {
        let mut data = vec![0xee; len];
        assert_eq!(log(&mut data), Ok(0));
        assert_eq!((data[3], data.contains(&0xee)), (100, false));
    }
    assert_eq!(kind(log(&mut vec![0; 129 << 10])), Some(ErrorKind::TooLarge));
    assert_eq!(fixture.controller.health().unwrap().temperature_kelvin, 310);
}

/// A HAL for a machine without coherent DMA. It records each cache maintenance call and its length.
struct Incoherent(ModelHal, Mutex<Vec<(Option<Direction>, usize)>>);

// SAFETY: memory and time come from `ModelHal`. The model's DMA is in fact coherent, so the cache
// hooks need not do anything.
unsafe impl Hal for Incoherent {
    const COHERENT: bool = false;

    fn domain(&self) -> Domain {
        self.0.domain()
    }

    fn alloc(&self, len: usize, alignment: usize) -> Result<Buffer, RequestError> {
        self.0.alloc(len, alignment)
    }

    fn now(&self) -> Duration {
        self.0.now()
    }

    fn before_dma(&self, memory: Segment<'_>, direction: Direction) {
        self.1.lock().unwrap().push((Some(direction), memory.len()));
    }

    fn after_dma(&self, memory: Segment<'_>) {
        self.1.lock().unwrap().push((None, memory.len()));
    }
}

#[test]
fn caches_are_maintained_where_dma_is_not_coherent() {
    // With SGLs, a buffer needs only 4-byte alignment.
    let model = CheckedModel::new(Config { sgls: true, ..Config::default() });
    let hal = Incoherent(ModelHal::new(&model), Mutex::default());
    // SAFETY: the HAL maps its memory for this model, and no other driver uses the model.
    let controller =
        unsafe { Controller::new(Model::clone(&model), &hal, Default::default()) }.unwrap();
    let driver = controller.queue(&controller.namespace(1).unwrap(), 1, None).unwrap();
    let mut queue = blkring_core::Queue::new(driver, heap_slots(1)).unwrap();
    let buffer = |len| hal.alloc(len, 4096).unwrap();
    for request in [Request::write(0, buffer(512)), Request::read(0, buffer(1024))] {
        assert_eq!(queue.execute(request).unwrap().result, Ok(0));
    }
    // The device may read, but not write, a buffer that shares a cache line with another.
    let shared = || buffer(520).split_off(8);
    assert_eq!(
        kind(queue.execute(Request::read(0, shared())).unwrap().result),
        Some(ErrorKind::Misaligned)
    );
    assert_eq!(queue.execute(Request::write(0, shared())).unwrap().result, Ok(0));
    let write = (Some(Direction::ToDevice), 512);
    let expected = [write, (Some(Direction::FromDevice), 1024), (None, 1024), write];
    assert_eq!(*hal.1.lock().unwrap(), expected);
}
