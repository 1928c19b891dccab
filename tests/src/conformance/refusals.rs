//! Bad requests complete with their own error, give their buffer back, and touch nothing.

use blkring::zone::ZoneAction;
use blkring::{Device, Domain, ErrorKind, Flags, MAX_DEPTH, Queue, Request};

use super::{assert_holds, block_bytes, buffer_with, complete, outcome, pattern};

#[track_caller]
fn assert_refused(queue: &mut Queue, request: Request, kind: ErrorKind) {
    let command = request.command();
    assert_eq!(outcome(queue, request).map_err(|error| error.kind()), Err(kind), "{command:?}");
}

pub(super) fn bad_requests(device: &Device) {
    let (limits, block) = (device.limits(), block_bytes(device));
    let last = (limits.capacity / block as u64 - 1) * block as u64;
    let (head, tail) = (pattern(60, 2 * block), pattern(61, block));
    device.write_at(0, &head).unwrap();
    device.write_at(last, &tail).unwrap();
    let garbage = |len| buffer_with(device, &vec![0xBD; len]);
    let mut places = vec![
        (u64::MAX - block as u64 + 1, 2 * block, ErrorKind::Overflow),
        (1 << 63, block, ErrorKind::Overflow),
    ];
    if !limits.can_grow {
        places.push((last, 3 * block, ErrorKind::OutOfRange));
        places.push((last + 2 * block as u64, block, ErrorKind::OutOfRange));
    }
    if limits.request_alignment > 1 {
        places.extend([(1, block, ErrorKind::Misaligned), (0, block + 1, ErrorKind::Misaligned)]);
    }
    let mut queue = device.queue(2).unwrap();
    for (offset, len, kind) in places {
        assert_refused(&mut queue, Request::write(offset, garbage(len)), kind);
        assert_refused(&mut queue, Request::write_zeroes(offset, len as u64), kind);
        let read = complete(&mut queue, Request::read(offset, garbage(len)));
        assert_eq!(read.result.map_err(|error| error.kind()), Err(kind));
        assert_eq!(read.into_buffer().unwrap()[..], vec![0xBD; len]);
    }
    if limits.buffer_alignment > 1 {
        assert_refused(
            &mut queue,
            Request::write(0, garbage(block + 1).split_off(1)),
            ErrorKind::Misaligned,
        );
    }
    assert_refused(
        &mut queue,
        Request::read(0, garbage(block)).flags(Flags::FUA),
        ErrorKind::InvalidInput,
    );
    assert_refused(
        &mut queue,
        Request::write(0, garbage(block)).flags(Flags::NO_UNMAP),
        ErrorKind::InvalidInput,
    );
    for request in [
        Request::zone_report(0, garbage(block)),
        Request::append(0, garbage(block)),
        Request::zone(ZoneAction::Reset, 0),
        Request::all_zones(ZoneAction::Reset),
    ] {
        assert_eq!(outcome(&mut queue, request).map_err(|error| error.errno()), Err(libc::ENOTSUP));
    }
    drop(queue);
    assert_holds(device, 0, &head);
    assert_holds(device, last, &tail);
}

/// A device either can reach another's buffer, or refuses it.
pub(super) fn foreign_buffers(device: &Device) {
    let (ours, theirs) = (pattern(62, 8192), pattern(63, 8192));
    device.write_at(0, &ours).unwrap();
    let foreign = buffer_with(&blkring::open("null:").unwrap(), &theirs);
    let result = device.execute(Request::write(0, foreign)).unwrap().result;
    if device.limits().domain == Domain::HOST {
        assert_eq!(result, Ok(0));
        assert_holds(device, 0, &theirs);
    } else {
        assert_eq!(result.map_err(|error| error.kind()), Err(ErrorKind::ForeignBuffer));
        assert_holds(device, 0, &ours);
    }
}

pub(super) fn bad_depths(device: &Device) {
    for depth in [0, MAX_DEPTH + 1] {
        assert_eq!(device.queue(depth).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

/// The suite for a read-only device: every change is refused, and reading works.
pub fn read_only(device: &Device) {
    assert!(device.limits().read_only);
    let block = block_bytes(device);
    let mut before = vec![0; block];
    device.read_at(0, &mut before).unwrap();
    let mut queue = device.queue(2).unwrap();
    for request in [
        Request::write(0, buffer_with(device, &pattern(64, block))),
        Request::write_zeroes(0, block as u64),
        Request::discard(0, block as u64),
    ] {
        assert_refused(&mut queue, request, ErrorKind::ReadOnly);
    }
    assert_eq!(outcome(&mut queue, Request::flush()), Ok(0));
    drop(queue);
    assert_eq!(device.write_at(1, b"x").unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_holds(device, 0, &before);
}
