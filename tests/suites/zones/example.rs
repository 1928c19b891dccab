//! examples/zoned_log.rs.

#[path = "../../../examples/zoned_log.rs"]
#[expect(dead_code, reason = "its main would take the test harness's arguments for a URI")]
mod zoned_log;

use blkring::zone::ZoneState;
use blkring::{Device, ErrorKind};
use zoned_log::Log;

/// Runs the example on empty zones, and finds each of its records once.
pub(crate) fn stores_every_record(device: &Device) {
    zoned_log::demonstrate(device).unwrap();
    let mut numbers = Vec::new();
    for zone in device.zones(0).map(Result::unwrap) {
        if zone.state != ZoneState::NoWritePointer {
            let mut bytes = vec![0; (zone.write_pointer - zone.start) as usize];
            device.read_at(zone.start, &mut bytes).unwrap();
            numbers.extend(bytes.chunks(4096).map(number_of));
        }
    }
    numbers.sort_unstable();
    assert_eq!(numbers, (0..2000).collect::<Vec<_>>());
}

fn number_of(record: &[u8]) -> u32 {
    let text = std::ffi::CStr::from_bytes_until_nul(record).unwrap().to_str().unwrap();
    text.strip_prefix("record ").unwrap().parse().unwrap()
}

#[test]
fn the_log_goes_on_where_it_stopped() {
    let uri = "mem:?size=16M&zone-size=1M&zone-capacity=768k&max-active=1&conventional-zones=1";
    stores_every_record(&blkring::open(uri).unwrap());
}

#[test]
fn the_log_says_when_it_is_full() {
    let device = blkring::open("mem:?size=32k&zone-size=16k").unwrap();
    let mut log = Log::recover(&device).unwrap();
    assert_eq!(log.append(&"x".repeat(4097)).unwrap_err().kind(), ErrorKind::TooLarge);
    (0..8).for_each(|_| log.append("fits").unwrap());
    assert_eq!(log.append("does not").unwrap_err().kind(), ErrorKind::NoSpace);
    assert_eq!((log.records, log.latest), (8, Some(28 << 10)));
    assert_eq!(Log::recover(&device).unwrap().records, 8);
}
