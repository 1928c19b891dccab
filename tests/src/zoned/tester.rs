//! The steps of the conformance suite's zone checks, as assertions.

use blkring::conformance::support;
use blkring::zone::{Zone, ZoneAction, ZoneSlot, ZoneState, ZoneTable};
use blkring::{Buffer, Completion, Device, ErrorKind, Request};

use crate::conformance::{TEST_TIMEOUT, ok};

/// A zoned device under test. Every method panics if the device does not do as asked.
pub struct ZoneTester(pub(super) support::ZoneTester);

/// Wraps methods that take `&mut self`, each given as `name(arguments) -> value = inner name;`.
macro_rules! steps {
    ($($name:ident($($argument:ident: $type:ty),*) $(-> $value:ty)? = $inner:ident;)*) => {$(
        #[doc = concat!("See [`support::ZoneTester::", stringify!($inner), "`].")]
        #[track_caller]
        pub fn $name(&mut self, $($argument: $type),*) $(-> $value)? {
            ok(self.0.$inner($($argument),*))
        }
    )*};
}

impl ZoneTester {
    /// Leaves the zones as they are.
    #[track_caller]
    pub fn new(device: &Device) -> Self {
        Self(ok(support::ZoneTester::new(device, TEST_TIMEOUT)))
    }

    /// Resets all zones first.
    #[track_caller]
    pub fn on_empty_zones(device: &Device) -> Self {
        let mut tester = Self::new(device);
        tester.run_ok(Request::all_zones(ZoneAction::Reset));
        let report = tester.report();
        let empty = report.iter().filter(|zone| zone.state == ZoneState::Empty).count();
        assert!(empty >= 4, "a reset leaves only {empty} empty zones");
        tester
    }

    /// A buffer that holds [`pattern`](super::pattern).
    pub fn data(&self, first: u64, len: u64) -> Buffer {
        ok(self.0.data(first, len))
    }

    /// A request that writes the pattern of its own offset.
    pub fn write_request(&self, offset: u64, len: u64) -> Request {
        ok(self.0.write_request(offset, len))
    }

    steps! {
        run(request: Request) -> Completion = run;
        run_together(requests: Vec<Request>) -> Vec<Result<u64, ErrorKind>> = run_together;
        run_ok(request: Request) -> u64 = run_ok;
        write(offset: u64, len: u64) = write;
        act(action: ZoneAction, zone: Zone) = act;
        report() -> Vec<Zone> = report;
        table() -> ZoneTable<Vec<ZoneSlot>> = table;
        assert_refused(request: Request, kind: ErrorKind) = ensure_refused;
        assert_data(offset: u64, expected: &[u8]) = ensure_data;
        assert_state(zone: Zone, state: ZoneState, written: u64) = ensure_state;
    }
}
