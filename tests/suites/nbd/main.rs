//! The NBD client against nbdkit, qemu-nbd, nbd-server and scripted servers.

mod batches;
mod cancellation;
mod decoder;
mod faults;
mod filters;
mod handle;
mod handshake;
mod in_doubt;
mod pem;
mod reconnect;
mod servers;
mod smoltcp;
mod tls;
mod zeroes;

use blkring::{Device, Queue, Request, RequestError};
use blkring_drivers::nbd::Framing;
use blkring_tests::conformance::next_completion;
use tempfile::NamedTempFile;

const FRAMINGS: [Framing; 3] = [Framing::Simple, Framing::Structured, Framing::Extended];

const READ: u16 = 0;
const WRITE: u16 = 1;
const FLUSH: u16 = 3;
const WRITE_ZEROES: u16 = 6;

/// Creates a sparse file.
fn image(bytes: u64) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    file.as_file().set_len(bytes).unwrap();
    file
}

fn open(uri: &str) -> Device {
    blkring::open(uri).unwrap()
}

fn is_on(device: &Device, property: &str) -> bool {
    device.property(property).expect(property) == true.into()
}

fn read(device: &Device, offset: u64, bytes: usize) -> Request {
    Request::read(offset, device.buffer(bytes).unwrap())
}

/// Waits for every outstanding request, and returns the results ordered by user data.
fn results(queue: &mut Queue) -> Vec<Result<u64, RequestError>> {
    let mut all: Vec<_> = (0..queue.outstanding()).map(|_| next_completion(queue)).collect();
    all.sort_by_key(|completion| completion.user_data);
    all.iter().map(|completion| completion.result).collect()
}

#[track_caller]
fn assert_fails<T, E: std::fmt::Display>(result: Result<T, E>, expected_text: &str) {
    let Err(error) = result else { panic!("success, instead of {expected_text:?}") };
    assert!(error.to_string().contains(expected_text), "\"{error}\" lacks {expected_text:?}");
}
