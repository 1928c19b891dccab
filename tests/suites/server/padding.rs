//! An image whose last block is partial is served padded, and keeps its size.

use std::process::Command;

use blkring::{Flags, Request};
use blkring_tests::programs::output_of;
use tempfile::NamedTempFile;

use crate::*;

fn serve_image(data: &[u8], keys: &str) -> (NamedTempFile, TestServer) {
    let file = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    std::fs::write(file.path(), data).unwrap();
    let device = blkring::open(format!("file:{}?{keys}", file.path().display())).unwrap();
    (file, TestServer::device(device))
}

/// Writes `data` with a single request.
fn write(client: &Device, data: &[u8], flags: Flags) -> Result<u64, ErrorKind> {
    let mut buffer = client.buffer(data.len()).unwrap();
    buffer.copy_from_slice(data);
    client.execute(Request::write(0, buffer).flags(flags)).unwrap().result.map_err(|it| it.kind())
}

#[test]
fn a_partial_last_block_is_padded_with_zeros() {
    for keys in ["direct=off", "direct=on", "direct=on&io-uring=off", "can-grow=on"] {
        for (len, is_nbd) in [(70_001, true), (70_001, false), (5, true), (5, false)] {
            let image = |seed| pattern(seed, 128 << 10)[..len].to_vec();
            let (file, fixture) = serve_image(&image(1), keys);
            let stored = || std::fs::read(file.path()).unwrap();
            let uri = if is_nbd { fixture.nbd_uri("") } else { fixture.vhost_user_uri("disk") };
            let client = blkring::open(uri).unwrap();
            let size = client.capacity() as usize;
            assert_eq!(size, len.next_multiple_of(512.max(client.limits().request_alignment as _)));
            let padded = |seed| [image(seed), vec![0; size - len]].concat();

            let mut buffer = client.buffer(size).unwrap();
            buffer.fill(0xff);
            let read = client.execute(Request::read(0, buffer)).unwrap();
            assert!(read.result.is_ok() && read.bytes().unwrap() == padded(1), "{keys}");

            for (seed, flags) in [(2, Flags::empty()), (3, Flags::FUA)] {
                write(&client, &padded(seed), flags).unwrap();
                assert_holds(&client, 0, &padded(seed));
                assert!(stored() == image(seed), "{keys}");
            }
            for position in [len, size - 1] {
                let mut too_long = padded(4);
                too_long[position] = 1;
                let refusal = if is_nbd { ErrorKind::NoSpace } else { ErrorKind::Io };
                assert_eq!(write(&client, &too_long, Flags::empty()), Err(refusal));
                assert!(stored() == image(3), "a refused write changed the image");
            }
            client.discard(0, size as u64).unwrap();
            write(&client, &padded(5), Flags::empty()).unwrap();
            client.write_zeroes(0, size as u64, Flags::empty()).unwrap();
            fixture.server.stop().unwrap();
            assert!(stored() == vec![0; len], "{keys}");
        }
    }
}

#[test]
#[ignore = "needs qemu-img and nbdcopy; run tests/run"]
fn other_programs_copy_an_odd_image_out_and_back() {
    let image = &pattern(1, 1 << 20)[..300_007];
    for keys in ["direct=off", "direct=on"] {
        for copy in ["nbdcopy", "qemu-img convert -n -f raw -O raw"] {
            let (file, fixture) = serve_image(image, keys);
            let (uri, backup) = (fixture.nbd_uri(""), fixture.path("backup"));
            let size = blkring::open(&uri).unwrap().capacity();
            std::fs::File::create(&backup).unwrap().set_len(size).unwrap();
            let run = |from: &str, to: &str| {
                output_of(Command::new("sh").args(["-c", &format!("{copy} '{from}' '{to}'")]))
            };
            run(&uri, backup.to_str().unwrap());
            std::fs::write(file.path(), vec![7; image.len()]).unwrap();
            run(backup.to_str().unwrap(), &uri);
            assert!(std::fs::read(file.path()).unwrap() == image, "{copy} with {keys}");
        }
    }
}
