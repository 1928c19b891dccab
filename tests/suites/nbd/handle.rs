//! Tests `Handle` from Rust. The libnbd suite covers the states and checks shared with libnbd 1.14.

use std::time::Duration;

use blkring::ErrorKind;
use blkring::nbd::{CommandFlags, Framing, Handle, State, Strict};
use blkring_tests::nbd::Server;
use blkring_tests::nbd::script::{Offer, Script};

use crate::{WRITE_ZEROES, assert_fails, image};

const NONE: CommandFlags = CommandFlags::empty();

fn connect(uri: &str) -> Handle {
    let mut handle = Handle::new();
    handle.connect_uri(uri).unwrap();
    handle
}

#[test]
fn zero_works_only_while_connected() {
    let script = Script::serve(Offer::new(Framing::Simple), |peer| {
        assert_eq!([peer.answer(0).command, peer.request().command], [WRITE_ZEROES, 2]);
    });
    let refused =
        |handle: &mut Handle| (handle.state(), handle.zero(1, 0, NONE).unwrap_err().errno());
    let mut handle = Handle::new();
    handle.options_mut().unwrap().negotiate = true;
    assert_eq!(refused(&mut handle), (State::Created, libc::ENOTCONN));
    handle.start_connect_uri(script.uri()).unwrap();
    assert_eq!(refused(&mut handle), (State::Connecting, libc::EINVAL));
    handle.finish_connect().unwrap();
    assert_eq!(refused(&mut handle), (State::Negotiating, libc::EINVAL));
    handle.go().unwrap();
    handle.zero(1, 0, NONE).unwrap();
    handle.shutdown().unwrap();
    assert_eq!(refused(&mut handle), (State::ShutDown, libc::EINVAL));

    let script = Script::serve(Offer::new(Framing::Simple), |_| {});
    let mut handle = Handle::new();
    handle.options_mut().unwrap().timeout = Duration::from_millis(100);
    handle.connect_uri(script.uri()).unwrap();
    assert_eq!(handle.zero(1, 0, NONE).unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(refused(&mut handle), (State::Dead, libc::EINVAL));
}

#[test]
fn each_check_can_be_turned_off_alone() {
    let cases = [
        (Strict::COMMANDS, 512, 0, CommandFlags::FUA, "FUA"),
        (Strict::COMMANDS, 512, 0, CommandFlags::FAST_ZERO, "FAST_ZERO"),
        (Strict::FLAGS, 512, 0, CommandFlags::from_bits_retain(0x8000), "does not apply"),
        (Strict::BOUNDS, 512, !511, NONE, "beyond the end"),
        (Strict::ZERO_SIZE, 0, 0, NONE, "count is 0"),
        (Strict::ALIGN, 512, 1, NONE, "not aligned"),
    ];
    let sizes = Some([512, 512, 1024]);
    let offer = Offer { flags: 0x41, block_sizes: sizes, ..Offer::new(Framing::Extended) };
    let script = Script::serve(offer, move |peer| {
        for (_, count, offset, flags, _) in cases {
            let zero = peer.answer(22);
            assert_eq!((zero.length, zero.offset, zero.flags), (count, offset, flags.bits()));
        }
        assert_eq!(peer.answer(0).length, 2048);
    });
    let mut handle = connect(&script.uri());
    for (check, count, offset, flags, expected_text) in cases {
        handle.set_strict(check);
        assert_fails(handle.zero(count, offset, flags), expected_text);
        handle.set_strict(!check);
        assert_fails(handle.zero(count, offset, flags), "server rejected");
    }
    assert_fails(handle.write(&[0; 2048], 0, NONE), "exceeds the server's maximum");
    handle.set_strict(!Strict::PAYLOAD);
    handle.write(&[0; 2048], 0, NONE).unwrap();
}

#[test]
fn a_count_of_4_gib_needs_extended_headers_whatever_the_checks() {
    for (framing, largest) in [(Framing::Structured, (1 << 32) - 1), (Framing::Extended, 1 << 40)] {
        let script = Script::serve(Offer::new(framing), move |peer| {
            assert_eq!(peer.answer(0).length, largest);
        });
        let mut handle = connect(&script.uri());
        assert_eq!(handle.framing(), Ok(framing));
        handle.zero(largest, 0, NONE).unwrap();
        handle.set_strict(Strict::empty());
        if framing != Framing::Extended {
            assert_eq!(handle.zero(1 << 32, 0, NONE).unwrap_err().errno(), libc::ERANGE);
        }
    }
}

#[test]
#[ignore = "needs qemu-nbd; run tests/run"]
fn qemu_nbd_takes_5_gib_at_once_and_gives_several_contexts() {
    let image = image(6 << 30);
    let server = Server::qemu_nbd(image.path(), &["--discard=unmap", "--allocation-depth"]);
    let mut handle = Handle::new();
    let contexts = ["no:such", "qemu:allocation-depth", "base:allocation"];
    handle.options_mut().unwrap().contexts = contexts.map(String::from).into();
    handle.connect_uri(server.uri()).unwrap();
    let export = *handle.export().unwrap();
    assert_eq!([0, 1, 2].map(|index| export.has_context(index)), [false, true, true]);

    let mut found = [9; 4];
    handle.write(b"data", (5 << 30) - 2, CommandFlags::FUA).unwrap();
    let zeroed = handle.zero(5 << 30, 0, NONE);
    assert_eq!(zeroed.is_ok(), Server::qemu_nbd_has_extended_headers());
    handle.read(&mut found, (5 << 30) - 2).unwrap();
    assert_eq!(&found, if zeroed.is_ok() { b"\0\0ta" } else { b"data" });

    let extents = handle.block_status(1 << 20, 0, CommandFlags::REQ_ONE).unwrap();
    let mut states: Vec<_> = extents.iter().map(|it| (it.context, it.length, it.state)).collect();
    states.sort_unstable();
    assert_eq!(states, [(1, 1 << 20, 1), (2, 1 << 20, 3)]);
    handle.cache(4096, 0).and(handle.trim(4096, 0, NONE)).and(handle.flush()).unwrap();
    handle.shutdown().unwrap();
}

#[test]
fn a_key_that_a_handle_would_ignore_is_refused() {
    for key in ["read-only=on", "reconnect=on", "reconnect-timeout=1s"] {
        let mut handle = Handle::new();
        assert_fails(
            handle.connect_uri(format!("nbd+unix:///?socket=none&{key}")),
            "not to an NBD handle",
        );
        assert_eq!(handle.state(), State::Created);
    }
}
