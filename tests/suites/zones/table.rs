//! The state machine, through the table, against values taken from the ZNS specification.

use blkring::ErrorKind::{self, *};
use blkring::zone::ZoneAction::{Close, Finish, Open, Reset};
use blkring::zone::ZoneState::{self, Closed, Empty, ExplicitlyOpen, Full, ImplicitlyOpen};
use blkring::zone::{ZoneAction, ZoneSlot, ZoneTable, ZoneType};
use blkring::{Command, Limits, Op, ZoneLimits};
use blkring_tests::zoned::changed;

const SIZE: u64 = 8192;
const CAPACITY: u64 = 6144;
const COUNT: u64 = 8;

type Table = ZoneTable<Vec<ZoneSlot>>;

fn limits(max_open: u32, max_active: u32) -> Limits {
    let mut zones = ZoneLimits::new(SIZE, COUNT, 512);
    (zones.max_open, zones.max_active) = (max_open, max_active);
    (zones.max_capacity, zones.max_append) = (CAPACITY, 2048);
    let mut limits = Limits::new(SIZE * COUNT, 512);
    limits.zones = Some(zones);
    limits
}

/// A table loaded with `states`, with one block in each zone that is active.
fn table(max_open: u32, max_active: u32, states: &[ZoneState]) -> Table {
    let slots = vec![ZoneSlot::new(); COUNT as usize];
    let mut table = ZoneTable::new(&limits(max_open, max_active), slots).unwrap();
    for (&state, start) in states.iter().zip((0..).step_by(SIZE as usize)) {
        let write_pointer = start + if state == Empty { 0 } else { 512 };
        table
            .load(changed(table.zone(start).unwrap(), |it| {
                (it.state, it.write_pointer) = (state, write_pointer)
            }))
            .unwrap();
    }
    table
}

/// Also asserts that `check` predicts the outcome, and that a refusal changes nothing.
fn apply(table: &mut Table, op: Op, offset: u64, len: u64) -> Result<u64, ErrorKind> {
    let command = Command::new(op, offset, len);
    let (before, predicted) = (format!("{table:?}"), table.check(command));
    assert_eq!(table.apply(command), predicted);
    assert!(predicted.is_ok() || format!("{table:?}") == before, "{command:?} changed the table");
    predicted.map_err(|error| error.kind())
}

fn append(table: &mut Table, index: u64) -> Result<u64, ErrorKind> {
    apply(table, Op::Append, index * SIZE, 512)
}

fn act(table: &mut Table, action: ZoneAction, index: u64) -> Result<u64, ErrorKind> {
    apply(table, Op::Zone(action), index * SIZE, 0)
}

fn states<const N: usize>(table: &Table) -> [ZoneState; N] {
    std::array::from_fn(|index| table.zone(index as u64 * SIZE).unwrap().state)
}

const STATES: [ZoneState; 7] =
    [Empty, ImplicitlyOpen, ExplicitlyOpen, Closed, Full, ZoneState::ReadOnly, ZoneState::Offline];

#[test]
fn every_transition_of_one_zone() {
    let (no, open, implicit) = (Err(ZoneTransition), Ok(ExplicitlyOpen), Ok(ImplicitlyOpen));
    let (closed, full, empty) = (Ok(Closed), Ok(Full), Ok(Empty));
    let written =
        [implicit, implicit, open, implicit, Err(ZoneFull), Err(ZoneReadOnly), Err(ZoneOffline)];
    let rows = [
        (Op::Zone(Open), [open, open, open, open, no, no, no]),
        (Op::Zone(Close), [no, closed, closed, closed, no, no, no]),
        (Op::Zone(Finish), [full, full, full, full, full, no, no]),
        (Op::Zone(Reset), [empty, empty, empty, empty, empty, no, no]),
        (Op::Write, written),
        (Op::WriteZeroes, written),
        (Op::Append, written),
    ];
    for (op, outcomes) in rows {
        for (state, outcome) in STATES.into_iter().zip(outcomes) {
            let mut table = table(0, 0, &[state]);
            let (offset, len) = match op {
                Op::Zone(_) => (0, 0),
                Op::Append => (0, 512),
                _ => (table.zone(0).unwrap().write_pointer, 512),
            };
            let after = apply(&mut table, op, offset, len).map(|_| states::<1>(&table)[0]);
            assert_eq!(after, outcome, "{op:?} when {state:?}");
        }
    }
}

#[test]
fn every_transition_of_all_zones() {
    let rows = [
        (Open, [Empty, ImplicitlyOpen, ExplicitlyOpen, ExplicitlyOpen, Full], (3, 3)),
        (Close, [Empty, Closed, Closed, Closed, Full], (0, 3)),
        (Finish, [Empty, Full, Full, Full, Full], (0, 0)),
        (Reset, [Empty; 5], (0, 0)),
    ];
    for (action, after, counts) in rows {
        let mut table = table(0, 0, &STATES);
        assert_eq!(apply(&mut table, Op::AllZones(action), 0, 0), Ok(0));
        assert_eq!(states::<7>(&table)[..], [&after[..], &STATES[5..]].concat(), "{action:?}");
        assert_eq!((table.open_count(), table.active_count()), counts, "{action:?}");
    }
}

#[test]
fn zones_closed_at_start_up_are_active_but_not_open() {
    let mut table = table(2, 3, &[Closed, Closed, Closed]);
    assert_eq!((table.open_count(), table.active_count()), (0, 3));
    assert_eq!(append(&mut table, 3), Err(TooManyActiveZones));
    assert_eq!(append(&mut table, 2), Ok(2 * SIZE + 512));
    assert_eq!(act(&mut table, Finish, 0), Ok(0));
    assert_eq!(append(&mut table, 3), Ok(3 * SIZE));
}

#[test]
fn the_zone_implicitly_open_for_longest_is_closed() {
    let mut table = table(3, 0, &[]);
    for index in [2, 0, 1, 2] {
        append(&mut table, index).unwrap();
    }
    assert_eq!(table.next_to_close().map(|zone| zone.start), Some(2 * SIZE));
    append(&mut table, 3).unwrap();
    assert_eq!(states(&table), [ImplicitlyOpen, ImplicitlyOpen, Closed, ImplicitlyOpen]);
    act(&mut table, Open, 0).unwrap();
    act(&mut table, Open, 2).unwrap();
    assert_eq!(states(&table), [ExplicitlyOpen, Closed, ExplicitlyOpen, ImplicitlyOpen]);
    act(&mut table, Open, 3).unwrap();
    assert_eq!((table.next_to_close(), append(&mut table, 1)), (None, Err(TooManyOpenZones)));
}

#[test]
fn a_refusal_at_the_active_limit_closes_no_zone() {
    let mut table = table(1, 2, &[ImplicitlyOpen, Closed]);
    assert_eq!(append(&mut table, 2), Err(TooManyActiveZones));
    assert_eq!(states(&table), [ImplicitlyOpen, Closed, Empty]);
}

#[test]
fn all_zones_open_or_none_does() {
    let mut tight = table(2, 0, &[Closed, ExplicitlyOpen, Closed]);
    assert_eq!(apply(&mut tight, Op::AllZones(Open), 0, 0), Err(TooManyOpenZones));
    let mut roomy = table(2, 0, &[Closed, ImplicitlyOpen, Closed]);
    assert_eq!(apply(&mut roomy, Op::AllZones(Open), 0, 0), Ok(0));
    assert_eq!(states(&roomy), [ExplicitlyOpen, Closed, ExplicitlyOpen]);
}

#[test]
fn the_capacity_fills_a_zone_and_may_differ_between_zones() {
    let mut table = table(0, 0, &[]);
    table.load(changed(table.zone(SIZE).unwrap(), |it| it.capacity = 1024)).unwrap();
    for (start, capacity) in [(0, CAPACITY), (SIZE, 1024)] {
        assert_eq!(table.zone(start).unwrap().remaining(), capacity);
        assert_eq!(apply(&mut table, Op::Write, start, capacity + 512), Err(ZoneBoundary));
        assert_eq!(apply(&mut table, Op::Write, start, capacity), Ok(0));
        assert_eq!(table.zone(start).unwrap().remaining(), 0);
    }
    assert_eq!((states(&table), table.active_count()), ([Full, Full], 0));
}

#[test]
fn a_write_crosses_conventional_zones_but_not_into_a_sequential_one() {
    let mut limits = limits(1, 1);
    limits.zones.as_mut().unwrap().sequential_from = 2 * SIZE;
    let mut table = ZoneTable::new(&limits, vec![ZoneSlot::new(); 8]).unwrap();
    assert_eq!(apply(&mut table, Op::Write, 512, 2 * SIZE - 512), Ok(0));
    assert_eq!(apply(&mut table, Op::Write, 512, 2 * SIZE), Err(ZoneBoundary));
    assert_eq!(table.active_count(), 0);
}

#[test]
fn extreme_offsets_and_lengths_cause_no_panic() {
    let extremes = [0, 1, 512, SIZE * COUNT - 512, SIZE * COUNT, 1 << 63, u64::MAX - 511, u64::MAX];
    let mut table = table(1, 2, &[]);
    for op in [Op::Read, Op::Write, Op::WriteZeroes, Op::Append, Op::Zone(Reset)] {
        for (offset, len) in extremes.iter().flat_map(|offset| extremes.map(|len| (*offset, len))) {
            let result = apply(&mut table, op, offset, len);
            assert!(offset <= SIZE * COUNT || result.is_err(), "{op:?} {offset} {len}");
        }
    }
    assert_eq!(table.zone(u64::MAX), None);
}

#[test]
fn an_impossible_report_is_refused() {
    let mut table = table(0, 0, &[]);
    let good = table.zone(SIZE).unwrap();
    for bad in [
        changed(good, |it| it.start = SIZE + 512),
        changed(good, |it| it.start = u64::MAX),
        changed(good, |it| it.len = u64::MAX),
        changed(good, |it| it.capacity = SIZE + 512),
        changed(good, |it| it.write_pointer = 0),
        changed(good, |it| (it.write_pointer, it.state) = (u64::MAX, Closed)),
        changed(good, |it| it.kind = ZoneType::Conventional),
        changed(good, |it| it.state = ZoneState::NoWritePointer),
    ] {
        assert_eq!(table.load(bad).map_err(|error| error.kind()), Err(Protocol), "{bad:?}");
        assert_eq!((table.zone(SIZE), table.active_count()), (Some(good), 0));
    }
}

#[test]
fn a_table_needs_zones_and_a_slot_for_each() {
    let refusal = |limits, slots| Table::new(&limits, vec![ZoneSlot::new(); slots]).unwrap_err();
    assert_eq!(refusal(limits(0, 0), 7).kind(), TooLarge);
    assert_eq!(refusal(Limits::new(SIZE, 512), 8).kind(), Unsupported);
}
