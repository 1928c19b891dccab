//! Parses NBD URIs, as specified in `doc/uri.md` of the NBD project.

use std::ffi::OsStr;
use std::net::Ipv6Addr;

use blkring_drivers::nbd::wire::DEFAULT_PORT;
use percent_encoding::percent_decode;

use super::{Endpoint, Options, TlsMode};
use crate::uri::Grammar;
use crate::{Error, ErrorKind, Result, Uri, parse_duration};

pub(crate) const KEYS: &[&str] = &[
    "socket",
    "tls-certificates",
    "tls-hostname",
    "tls-verify-peer",
    "tls-type",
    "tls-psk-file",
    "timeout",
    "connect-timeout",
    "reconnect",
    "reconnect-timeout",
];

fn invalid(message: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}

fn wrong_scheme() -> Error {
    invalid("an NBD URI starts with nbd, nbds, nbd+unix or nbds+unix")
}

/// Parses the text of an NBD URI. A path parses as a `file:` URI, which [`apply`] rejects.
pub(super) fn parse(text: &OsStr) -> Result<Uri> {
    let schemes = &["nbd", "nbds", "nbd+unix", "nbds+unix"];
    Grammar { schemes, file_keys: &[], unavailable: |_| Some(wrong_scheme()) }.parse(text, false)
}

/// Applies the settings in `uri` to `options`, and returns the server's endpoint.
pub(super) fn apply(uri: &Uri, options: &mut Options) -> Result<Endpoint> {
    let (requires_tls, is_unix) = match uri.scheme() {
        "nbd" => (false, false),
        "nbds" => (true, false),
        "nbd+unix" => (false, true),
        "nbds+unix" => (true, true),
        _ => return Err(wrong_scheme()),
    };
    uri.check_keys(KEYS)?;
    let body = uri.body().strip_prefix(b"//");
    let body = body.ok_or_else(|| invalid(format_args!("write {}://", uri.scheme())))?;
    if body.contains(&b'#') {
        // Other clients treat what follows as a fragment, and so would open a different export.
        return Err(invalid("write # as %23"));
    }
    let mut halves = body.splitn(2, |&byte| byte == b'/');
    let [authority, export] = [(); 2].map(|()| halves.next().unwrap_or_default());

    let endpoint = match (is_unix, uri.get("socket")) {
        (true, Some(socket)) if !socket.is_empty() => Endpoint::Unix(socket.into()),
        (true, _) => return Err(invalid("add ?socket=PATH to name the Unix socket")),
        (false, None) => tcp_endpoint(authority)?,
        (false, Some(_)) => return Err(invalid("a socket needs the scheme nbd+unix or nbds+unix")),
    };
    options.export = decode_text(export, "the export name")?;
    if requires_tls {
        options.preferences.tls = TlsMode::Require;
    }
    apply_tls(uri, options)?;
    if uri.get("timeout").is_some() {
        options.timeout = uri.timeout()?;
        options.connect_timeout = options.timeout;
    }
    if let Some(timeout) = uri.value("connect-timeout", parse_duration)? {
        options.connect_timeout = timeout;
    }
    Ok(endpoint)
}

fn decode_text(escaped: &[u8], what: &str) -> Result<String> {
    let text = percent_decode(escaped).decode_utf8().ok().filter(|text| !text.contains('\0'));
    Ok(text.ok_or_else(|| invalid(format_args!("{what} must be UTF-8 without NUL")))?.into())
}

fn tcp_endpoint(authority: &[u8]) -> Result<Endpoint> {
    // A user name is only used with pre-shared keys, which are not supported, so ignore it.
    let address = authority.rsplit(|&byte| byte == b'@').next().unwrap_or_default();
    let address = decode_text(address, "the host")?;
    if address.contains(char::is_control) {
        return Err(invalid("the host has a control character"));
    }
    let malformed = || invalid("write an IPv6 address in brackets, as in nbd://[::1]:10809/");
    let (host, port) = match address.strip_prefix('[') {
        Some(rest) => {
            let (host, rest) = rest.split_once(']').ok_or_else(malformed)?;
            let without_zone = host.split('%').next().unwrap_or_default();
            without_zone.parse::<Ipv6Addr>().map_err(|_| malformed())?;
            (host, if rest.is_empty() { "" } else { rest.strip_prefix(':').ok_or_else(malformed)? })
        }
        None if address.matches(':').count() > 1 => return Err(malformed()),
        None => address.split_once(':').unwrap_or((&address, "")),
    };
    let port = match port {
        "" => DEFAULT_PORT,
        _ => port.parse().map_err(|_| invalid(format_args!("{port:?} is not a port number")))?,
    };
    Ok(Endpoint::Tcp { host: if host.is_empty() { "localhost" } else { host }.into(), port })
}

fn apply_tls(uri: &Uri, options: &mut Options) -> Result<()> {
    // A user who sets a `tls-` key expects encryption, so do not silently use plain text.
    if options.preferences.tls == TlsMode::Disable
        && let Some(key) = KEYS.iter().find(|key| key.starts_with("tls-") && uri.get(key).is_some())
    {
        return Err(invalid(format_args!("{key} needs the scheme nbds or nbds+unix")));
    }
    if uri.get("tls-psk-file").is_some() || uri.get("tls-type").is_some_and(|kind| kind != "x509") {
        let message = "TLS works with X.509 certificates only, not with pre-shared keys";
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    if let Some(directory) = uri.get("tls-certificates") {
        if !options.uri_may_name_files {
            let message = "the URI names local files (tls-certificates), which is not allowed";
            return Err(Error::new(ErrorKind::PermissionDenied, message));
        }
        options.tls_certificates = Some(directory.into());
    }
    if let Some(name) = uri.get("tls-hostname") {
        options.tls_hostname = Some(name.to_string_lossy().into());
    }
    options.tls_verify_peer = uri.switch("tls-verify-peer")?.unwrap_or(options.tls_verify_peer);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn describe(text: &str) -> Result<String> {
        let mut options = Options::default();
        let endpoint = apply(&parse(text.as_ref())?, &mut options)?;
        Ok(format!("{endpoint} {:?} {:?}", options.export, options.preferences.tls))
    }

    #[test]
    fn parses_the_forms_in_the_specification() {
        for (uri, meaning) in [
            ("nbd://example.com", r#"example.com:10809 "" Disable"#),
            ("nbd://example.com:99/disk", r#"example.com:99 "disk" Disable"#),
            ("nbd://example.com//disk", r#"example.com:10809 "/disk" Disable"#),
            ("nbds://me@example.com:/a%20b%3F", r#"example.com:10809 "a b?" Require"#),
            ("nbd://[::1]/", r#"[::1]:10809 "" Disable"#),
            ("nbd://[fe80::1%25lo]:7/x", r#"[fe80::1%lo]:7 "x" Disable"#),
            ("nbd://", r#"localhost:10809 "" Disable"#),
            ("nbd+unix:///disk?socket=a%26b", r#"a&b "disk" Disable"#),
            ("nbds+unix://?socket=%00abstract", r#"\0abstract "" Require"#),
        ] {
            assert_eq!(describe(uri).unwrap(), meaning);
        }
    }

    #[test]
    fn each_invalid_uri_has_its_own_message() {
        for (uri, expected_text) in [
            ("nbd:host", "write nbd://"),
            ("nbd://::1/", "brackets"),
            ("nbd://[::1/", "brackets"),
            ("nbd://[::1]9/", "brackets"),
            ("nbd://host:65536", "not a port"),
            ("nbd://two%0Alines", "control character"),
            ("nbd://host/%00", "without NUL"),
            ("nbd://host/disk#2", "%23"),
            ("nbd://host?socket=s", "nbd+unix"),
            ("nbd+unix:///disk", "socket=PATH"),
            ("nbd://host?tls-certificates=d", "nbds"),
            ("nbds://host?tls-psk-file=f", "pre-shared"),
            ("nbd://host?timeuot=1", "timeout"),
            ("mem:", "an NBD URI"),
        ] {
            let message = describe(uri).unwrap_err().to_string();
            assert!(message.contains(expected_text), "{uri}: {message}");
        }
    }
}
