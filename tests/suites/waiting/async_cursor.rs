//! `AsyncCursor`, against tokio's own implementation of its traits on `std::io::Cursor`.

use std::io::{self, SeekFrom};
use std::pin::pin;
use std::task::{Context, Waker};

use blkring::{AsyncCursor, Device};
use blkring_tests::conformance::{assert_holds, assert_same, pattern};
use blkring_tests::nbd::Server;
use blkring_tests::virtio_model::Daemon;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use crate::gate::{Gate, Queues};
use crate::{file_with, open_file, runtime};

/// Makes the same random calls on `device`, which holds `len` zeros, and on a model. Returns what
/// the model holds afterwards.
async fn compare_with_model(device: &Device, len: usize) -> Vec<u8> {
    let (mut cursor, mut model) =
        (AsyncCursor::new(device).unwrap(), io::Cursor::new(vec![0; len]));
    for (seed, random) in (0..).zip(pattern(len as u64, 200 * 8).as_chunks::<8>().0) {
        let [kind, scale, rest @ ..] = *random;
        let number = rest.iter().fold(0, |number, byte| number << 8 | usize::from(*byte));
        let count = number % [10, 5000, 600_000][usize::from(scale % 3)];
        let size = model.get_ref().len();
        let left = size.saturating_sub(model.position() as usize);
        match kind % 4 {
            0 => {
                let (mut found, mut expected) = (Vec::new(), Vec::new());
                (&mut cursor).take(count as u64).read_to_end(&mut found).await.unwrap();
                (&mut model).take(count as u64).read_to_end(&mut expected).await.unwrap();
                assert_same(&found, &expected, format_args!("{device:?}, step {seed}"));
            }
            1 => {
                let data =
                    pattern(seed, if device.limits().can_grow { count } else { count.min(left) });
                cursor.write_all(&data).await.unwrap();
                model.write_all(&data).await.unwrap();
            }
            kind => {
                let distance = count.min(size);
                let target = if kind == 2 {
                    SeekFrom::Start(distance as u64)
                } else {
                    SeekFrom::End(-(distance as i64))
                };
                assert_eq!(cursor.seek(target).await.unwrap(), model.seek(target).await.unwrap());
            }
        }
    }
    cursor.shutdown().await.unwrap();
    model.into_inner()
}

#[test]
fn a_cursor_works_at_any_alignment() {
    for (keys, len) in [("", 700_001), ("direct=on", 700_001), ("direct=on&can-grow=on", 0)] {
        let file = file_with(&vec![0; len]);
        let expected = runtime().block_on(compare_with_model(&open_file(&file, keys), len));
        assert_same(&std::fs::read(&file).unwrap(), &expected, keys);
    }
    for device in [Gate::device(Queues::One).1, blkring::open("mem:?size=1M").unwrap()] {
        let expected = runtime().block_on(compare_with_model(&device, 1 << 20));
        assert_holds(&device, 0, &expected);
    }
}

#[test]
#[ignore = "needs qemu-nbd; run tests/run"]
fn a_cursor_works_over_nbd() {
    let image = file_with(&vec![0; 1 << 20]);
    let server = Server::qemu_nbd(image.path(), &[]);
    let expected =
        runtime().block_on(compare_with_model(&blkring::open(server.uri()).unwrap(), 1 << 20));
    assert_same(&std::fs::read(&image).unwrap(), &expected, "the image");
}

#[test]
#[ignore = "needs qemu-storage-daemon; run tests/run"]
fn a_cursor_follows_the_size_of_its_device() {
    let (daemon, file) = (Daemon::with_image(1 << 20, ""), file_with(&vec![0; 1 << 20]));
    runtime().block_on(async {
        let devices = [blkring::open(daemon.uri("")).unwrap(), open_file(&file, "")];
        let mut cursors = devices.map(|device| AsyncCursor::new(&device).unwrap());
        daemon.resize(2 << 20);
        file.as_file().set_len(2 << 20).unwrap();
        for cursor in &mut cursors {
            assert_eq!(cursor.read_to_end(&mut Vec::new()).await.unwrap(), 2 << 20);
            assert_eq!(cursor.write(b"x").await.unwrap_err().kind(), io::ErrorKind::StorageFull);
            assert!(cursor.seek(SeekFrom::End(-(3 << 20))).await.is_err());
            cursor.rewind().await.unwrap();
        }
        file.as_file().set_len(1000).unwrap();
        assert_eq!(cursors[1].read_to_end(&mut Vec::new()).await.unwrap(), 1000);
    });
}

/// Polls `future` once, and drops it.
fn cancel(future: impl Future) {
    assert!(pin!(future).poll(&mut Context::from_waker(Waker::noop())).is_pending());
}

#[test]
fn a_cancelled_call_has_no_effect() {
    let ((gate, device), mut model) = (Gate::device(Queues::One), pattern(1, 4096));
    device.write_at(0, &model).unwrap();
    runtime().block_on(async {
        let (mut cursor, mut bytes) = (AsyncCursor::new(&device).unwrap(), [0; 2000]);
        // A long read is followed by a short one, and a short one by a long one.
        for (cancelled, len, position) in [(2000, 3, 0), (1, 1000, 3)] {
            gate.close();
            cancel(cursor.read(&mut bytes[..cancelled]));
            gate.open();
            cursor.read_exact(&mut bytes[..len]).await.unwrap();
            assert_eq!(bytes[..len], model[position..][..len]);
        }
        gate.close();
        cancel(cursor.write(b"never"));
        gate.open();
        cursor.write_all(b"new").await.unwrap();
        model[1003..1006].copy_from_slice(b"new");

        // What a cancelled read has fetched must not hide a later write.
        cursor.rewind().await.unwrap();
        gate.close();
        cancel(cursor.read(&mut bytes));
        gate.open();
        cursor.write_all(&[9; 512]).await.unwrap();
        model[..512].fill(9);
        gate.close();
        cancel(cursor.flush());
        gate.open();
        cursor.rewind().await.unwrap();
        cursor.read_exact(&mut bytes).await.unwrap();
        assert_eq!(bytes, model[..2000]);
    });
    assert_holds(&device, 0, &model);
}

#[test]
fn the_next_call_reports_a_write_that_failed_in_the_background() {
    let (gate, device) = Gate::device(Queues::One);
    runtime().block_on(async {
        let mut cursor = AsyncCursor::new(&device).unwrap();
        gate.state().fails_writes = true;
        for call in 0..5 {
            gate.close();
            cursor.write_all(&[1; 512]).await.unwrap();
            gate.open();
            let result = match call {
                0 => cursor.write(&[1; 512]).await.map(drop),
                1 => cursor.read(&mut [0]).await.map(drop),
                2 => cursor.seek(SeekFrom::End(0)).await.map(drop),
                3 => cursor.flush().await,
                _ => cursor.shutdown().await,
            };
            let expected = format!("an earlier write of 512 bytes at {} failed", call * 512);
            assert!(result.unwrap_err().to_string().starts_with(&expected));
        }
        gate.state().fails_writes = false;
        cursor.write_all(&[1; 512]).await.unwrap();
        for _ in 0..2 {
            cursor.flush().await.unwrap();
            assert_eq!(gate.state().flushes, 1);
        }
    });
}

#[test]
fn other_tasks_run_while_a_cursor_reads_a_device_that_never_waits() {
    runtime().block_on(async {
        let mut cursor = AsyncCursor::new(&blkring::open("null:").unwrap()).unwrap();
        let other = tokio::spawn(async {});
        for _ in 0..1000 {
            cursor.read_u8().await.unwrap();
        }
        assert!(other.is_finished());
    });
}

#[test]
fn a_write_outlives_its_cursor() {
    let (gate, device) = Gate::device(Queues::One);
    runtime().block_on(async {
        gate.close();
        AsyncCursor::new(&device).unwrap().write_all(&[5; 512]).await.unwrap();
        gate.open();
        for _ in 0..1000 {
            tokio::task::yield_now().await;
        }
    });
    assert_holds(&device, 0, &[5; 512]);
}
