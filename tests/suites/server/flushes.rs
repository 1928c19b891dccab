//! A flush that has failed for one client is not hidden from another client, or from `stop`.

#![allow(unsafe_code, reason = "implements `Driver` for a test device")]

use std::sync::Mutex;

use blkring::driver::{Driver, Jobs};
use blkring::{Limits, Op};

use crate::*;

/// A device that moves no data, and reports its error to only one flush.
#[derive(Clone)]
struct ReportsOnce(Arc<Mutex<Option<ErrorKind>>>);

// SAFETY: the driver never accesses a job's memory.
unsafe impl Driver for ReportsOnce {
    fn limits(&self) -> Limits {
        Limits::new(MIB, 512)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            let error = self.0.lock().unwrap().take_if(|_| job.command().op == Op::Flush);
            job.finish(error.map_or(Ok(0), |kind| Err(kind.into())));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

#[test]
fn a_flush_that_loses_data_fails_every_later_one() {
    for (kind, loses_data) in [(ErrorKind::Io, true), (ErrorKind::NoSpace, false)] {
        for first in 0..2 {
            let driver = ReportsOnce(Arc::new(Mutex::new(Some(kind))));
            let fixture = TestServer::device(Device::from_driver(move || driver.clone()).unwrap());
            let uris = [fixture.nbd_uri(""), fixture.vhost_user_uri("disk")];
            let flush = |uri: &String| {
                let client = blkring::open(uri).unwrap();
                client.write_at(0, &[1; 512]).unwrap();
                client.flush()
            };
            flush(&uris[first]).unwrap_err();
            assert_eq!(uris.each_ref().map(|uri| flush(uri).is_err()), [loses_data; 2]);
            assert_eq!(fixture.server.stop().is_err(), loses_data);
        }
    }
}
