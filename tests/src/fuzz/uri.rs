//! Fuzzes the parsers of URIs and of their values. No URI is ever opened.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use blkring::vfio::PciAddress;
use blkring::{Uri, nbd, parse_duration, parse_size};

use super::Input;

const SCHEMES: &str = "nbd:// nbds:// nbd+unix:// nbds+unix:// file: file:// mem: nvme-pci: \
    vhost-user: volume: server:// rbd: NBD: nvme: x";
const KEYS: &str = "size read-only timeout connect-timeout socket pool tls-certificates \
    tls-hostname tls-verify-peer tls-type tls-psk-file direct";
const TOKENS: &str = "? & = / : @ % . _ [ ] %00 %25 %ff [::1] localhost 0000:01:00.0 0 1 1.5 0x \
    65536 18446744073709551615 k KiB E ms µs h on off x509";

pub(super) fn run(bytes: &[u8]) -> usize {
    let text = build_uri(&mut Input(bytes));
    let text = OsStr::from_bytes(&text);
    let uris = [Uri::parse(text), Uri::parse_destination(text)];
    uris.into_iter().filter_map(check_error).map(|uri| check_uri(&uri)).sum()
}

/// Builds a URI from a scheme followed by keys, tokens and raw bytes.
fn build_uri(input: &mut Input<'_>) -> Vec<u8> {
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
            _ => text.extend(one_of(TOKENS, input).bytes()),
        }
    }
    if input.one_in(4) {
        text.splice(..input.below(2) as usize * text.len(), input.0.iter().copied());
    }
    text
}

/// Runs every value parser on `uri`, and returns how many keys had a valid value.
fn check_uri(uri: &Uri) -> usize {
    assert!(!uri.to_string().contains(char::is_control), "{uri:?}");
    check_error(uri.check_keys(&["size", "timeout"]));
    check_error(uri.timeout());
    if let Some(endpoint) = check_error(nbd::Options::default().apply(uri)) {
        assert!(!endpoint.to_string().contains(char::is_control), "{endpoint:?}");
    }
    if let Some(address) = check_error(uri.path().to_string_lossy().parse::<PciAddress>()) {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    let is_valid = |key: &&str| {
        let size = check_error(uri.value(key, parse_size)).flatten();
        let time = check_error(uri.value(key, parse_duration)).flatten();
        size.inspect(|&size| assert_eq!(parse_size(&size.to_string()), Ok(size)));
        time.inspect(|&time| assert_eq!(parse_duration(&format!("{time:?}")), Ok(time)));
        check_error(uri.switch(key)).flatten().is_some() || size.is_some() || time.is_some()
    };
    KEYS.split(' ').filter(is_valid).count()
}

/// Returns the value, or asserts that the error message has no control characters, whatever input
/// it quotes.
#[track_caller]
fn check_error<T>(result: blkring::Result<T>) -> Option<T> {
    let message = result.as_ref().err().map(ToString::to_string).unwrap_or_default();
    assert!(!message.contains(char::is_control), "{message:?}");
    result.ok()
}
