//! URIs and the values in them. Nothing that an input names is opened.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use blkring::vfio::PciAddress;
use blkring::{Uri, nbd, parse_duration, parse_size};

use super::Input;

const SCHEMES: &str = "nbd:// nbds:// nbd+unix:// nbds+unix:// file: file:// mem: nvme-pci: \
    vhost-user: volume: server:// rbd: NBD: nvme: x";
const KEYS: &str = "size read-only timeout connect-timeout socket pool tls-certificates \
    tls-hostname tls-verify-peer tls-type tls-psk-file direct";
const WORDS: &str = "? & = / : @ % . _ [ ] %00 %25 %ff [::1] localhost 0000:01:00.0 0 1 1.5 0x \
    65536 18446744073709551615 k KiB E ms µs h on off x509";

pub(super) fn run(bytes: &[u8]) -> usize {
    let text = text(&mut Input(bytes));
    let text = OsStr::from_bytes(&text);
    let uris = [Uri::parse(text), Uri::parse_destination(text)];
    uris.into_iter().filter_map(one_line).map(|uri| examine(&uri)).sum()
}

/// A scheme, and then keys, words and plain bytes.
fn text(input: &mut Input<'_>) -> Vec<u8> {
    let one_of = |list: &'static str, input: &mut Input<'_>| {
        input.pick(&list.split(' ').collect::<Vec<_>>())
    };
    let mut text: Vec<u8> = one_of(SCHEMES, input).into();
    for _ in 0..input.below(24) {
        match input.below(4) {
            0 => text.extend(input.bytes(1)),
            1 => {
                text.push(if text.contains(&b'?') { b'&' } else { b'?' });
                text.extend(one_of(KEYS, input).bytes().chain([b'=']));
            }
            _ => text.extend(one_of(WORDS, input).bytes()),
        }
    }
    if input.one_in(4) {
        text.splice(..input.below(2) as usize * text.len(), input.0.iter().copied());
    }
    text
}

/// Returns how many values were understood.
fn examine(uri: &Uri) -> usize {
    assert!(!uri.to_string().contains(char::is_control), "{uri:?}");
    one_line(uri.check_keys(&["size", "timeout"]));
    one_line(uri.timeout());
    if let Some(endpoint) = one_line(nbd::Options::default().apply(uri)) {
        assert!(!endpoint.to_string().contains(char::is_control), "{endpoint:?}");
    }
    if let Some(address) = one_line(uri.path().to_string_lossy().parse::<PciAddress>()) {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    let understood = |key: &&str| {
        let size = one_line(uri.value(key, parse_size)).flatten();
        let time = one_line(uri.value(key, parse_duration)).flatten();
        size.inspect(|&size| assert_eq!(parse_size(&size.to_string()), Ok(size)));
        time.inspect(|&time| assert_eq!(parse_duration(&format!("{time:?}")), Ok(time)));
        one_line(uri.switch(key)).flatten().is_some() || size.is_some() || time.is_some()
    };
    KEYS.split(' ').filter(understood).count()
}

/// The value. A refusal is one line, whatever it quotes.
#[track_caller]
fn one_line<T>(result: blkring::Result<T>) -> Option<T> {
    let message = result.as_ref().err().map(ToString::to_string).unwrap_or_default();
    assert!(!message.contains(char::is_control), "{message:?}");
    result.ok()
}
