//! Runs the examples that need no special device.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use blkring_tests::conformance::{TEST_TIMEOUT, eventually, pattern};
use blkring_tests::programs::{Process, example, output_of};

fn file_with(bytes: &[u8]) -> tempfile::NamedTempFile {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    file
}

#[test]
fn read_file_prints_the_first_bytes() {
    assert_eq!(output_of(example("read_file").arg(file_with(b"one\ntwo").path())), "one\\ntwo\n");
}

#[test]
fn the_dataplane_sees_every_byte_once() {
    let bytes = pattern(1, 9_000_001);
    let sum: u64 = bytes.iter().map(|&byte| u64::from(byte)).sum();
    assert_eq!(output_of(example("dataplane").arg(file_with(&bytes).path())), format!("{sum}\n"));
}

#[test]
fn the_tokio_service_serves_two_clients() {
    let (bytes, directory) = (pattern(2, 64 * 4096), tempfile::tempdir().unwrap());
    let (file, socket) = (file_with(&bytes), directory.path().join("socket"));
    let uri = format!("file:{}?direct=on", file.path().display());
    let mut service = example("tokio_service").arg(uri).arg(&socket).spawn().unwrap();
    let start = Instant::now();
    let connect = || loop {
        match UnixStream::connect(&socket) {
            Err(_) if start.elapsed() < TEST_TIMEOUT => {
                std::thread::sleep(Duration::from_millis(10))
            }
            stream => break stream,
        }
    };
    let fetch = || -> std::io::Result<Vec<u8>> {
        let (mut clients, mut served) = ([connect()?, connect()?], vec![0; bytes.len()]);
        for (number, part) in served.chunks_mut(5000).enumerate() {
            let client = &mut clients[number % 2];
            client.set_read_timeout(Some(TEST_TIMEOUT))?;
            client.write_all(
                &[5000 * number as u64, part.len() as u64].map(u64::to_be_bytes).concat(),
            )?;
            client.read_exact(part)?;
        }
        Ok(served)
    };
    let served = fetch();
    service.kill().and_then(|()| service.wait()).unwrap();
    assert!(served.unwrap() == bytes);
}

#[test]
fn the_slice_writes_at_its_offset() {
    assert_eq!(output_of(&mut example("slice")), "hello\n");
}

#[test]
fn the_mirror_writes_both_files() {
    let files = [file_with(&[0; 4096]), file_with(&[0; 4096])];
    let [first, second] = files.each_ref().map(|file| file.path().display());
    let uri = format!("mirror:?device={first}&device={second}");
    assert_eq!(output_of(example("mirror").arg(uri)), "hello\n");
    for file in &files {
        assert!(std::fs::read(file.path()).unwrap().starts_with(b"hello\0"));
    }
}

#[test]
fn the_thread_disk_passes_the_conformance_suite() {
    let report = output_of(&mut example("thread_disk"));
    for check in ["waiting::each_way", "comparison::random_requests"] {
        assert!(report.contains(&format!("{check}: passed")), "{report}");
    }
}

#[test]
fn the_storage_engine_recovers_after_a_kill() {
    let file = file_with(&[0; 4 << 20]);
    let run = |arguments: &[&str]| {
        let mut command = example("storage_engine");
        command.arg(file.path()).args(arguments);
        command
    };
    let first = output_of(&mut run(&["50", "--format"]));
    assert!(first.starts_with("shard 0: recovered 0 transactions, and now has 50\n"), "{first}");

    // Each checkpoint changes one of the two superblocks, and commits come between checkpoints.
    let superblocks = || std::fs::read(file.path()).unwrap()[..8192].to_vec();
    let mut seen = superblocks();
    let mut endless = Process(run(&["1000000000"]).spawn().unwrap());
    for _ in 0..2 {
        eventually(|| superblocks() != seen);
        seen = superblocks();
    }
    endless.0.kill().and_then(|()| endless.0.wait()).unwrap();
    let last = output_of(&mut run(&["0"]));
    let recovered: u64 = last.split(' ').nth(3).unwrap().parse().unwrap();
    assert!(recovered > 50, "{last}");
}
