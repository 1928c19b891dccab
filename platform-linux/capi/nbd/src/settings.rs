//! The settings that are made before connecting, and strict mode.

#![allow(unsafe_code, reason = "exports C symbols, and calls strdup")]

use std::ffi::{c_char, c_int};

use blkring::nbd::{Options, State, Strict, TlsMode};

use crate::arguments::CStringArg;
use crate::client::Client;
use crate::error::{Failure, Result, c_string};

/// In the order of `LIBNBD_TLS_*`.
const TLS_MODES: [TlsMode; 3] = [TlsMode::Disable, TlsMode::Allow, TlsMode::Require];

impl Client {
    /// Changes a setting that is allowed only before the handle starts to connect.
    fn set<T>(&mut self, field: impl FnOnce(&mut Options) -> &mut T, value: T) -> Result<c_int> {
        self.handle.require(&[State::Created])?;
        *field(self.handle.options_mut()?) = value;
        Ok(0)
    }

    fn get(&self, field: impl FnOnce(&Options) -> bool) -> Result<c_int> {
        Ok(field(self.handle.options()).into())
    }
}

/// Copies a name, which the protocol limits to 4,096 bytes.
fn checked_name(text: &CStringArg) -> Result<String> {
    match text.utf8()? {
        text if text.len() > 4096 => Err(Failure::new(libc::ENAMETOOLONG, "the name is too long")),
        text => Ok(text.into()),
    }
}

calls! {
    fn nbd_set_debug(client, debug: bool) -> c_int {
        client.debug = debug;
        Ok(0)
    }

    fn nbd_get_debug(client) -> c_int { Ok(client.debug.into()) }

    fn nbd_set_export_name(client, name: CStringArg) -> c_int {
        client.handle.options_mut()?.export = checked_name(&name)?;
        Ok(0)
    }

    fn nbd_get_export_name(client) -> *mut c_char {
        let name = c_string(client.handle.options().export.as_bytes());
        // SAFETY: `name` is NUL-terminated and outlives the call. `strdup` is used so that the
        // caller can release the copy with `free`.
        let copy = unsafe { libc::strdup(name.as_ptr()) };
        if copy.is_null() { Err(Failure::new(libc::ENOMEM, "out of memory")) } else { Ok(copy) }
    }

    fn nbd_add_meta_context(client, name: CStringArg) -> c_int {
        client.handle.options_mut()?.contexts.push(checked_name(&name)?);
        Ok(0)
    }

    fn nbd_set_tls(client, tls: c_int) -> c_int {
        let mode = TLS_MODES.get(tls as usize).ok_or_else(|| Failure::invalid("unknown TLS mode"))?;
        client.set(|options| &mut options.preferences.tls, *mode)
    }

    fn nbd_get_tls(client) -> c_int {
        let mode = client.handle.options().preferences.tls;
        Ok(TLS_MODES.iter().take_while(|&&other| other != mode).count() as c_int)
    }

    fn nbd_set_tls_certificates(client, directory: CStringArg) -> c_int {
        client.set(|options| &mut options.tls_certificates, Some(directory.os_str()?.into()))
    }

    fn nbd_set_tls_hostname(client, name: CStringArg) -> c_int {
        client.set(|options| &mut options.tls_hostname, Some(name.utf8()?.into()))
    }

    fn nbd_set_tls_verify_peer(client, on: bool) -> c_int {
        client.set(|options| &mut options.tls_verify_peer, on)
    }

    fn nbd_get_tls_verify_peer(client) -> c_int { client.get(|options| options.tls_verify_peer) }

    fn nbd_set_request_structured_replies(client, on: bool) -> c_int {
        client.set(|options| &mut options.preferences.structured_replies, on)
    }

    fn nbd_get_request_structured_replies(client) -> c_int {
        client.get(|options| options.preferences.structured_replies)
    }

    fn nbd_set_request_extended_headers(client, on: bool) -> c_int {
        client.set(|options| &mut options.preferences.extended_headers, on)
    }

    fn nbd_get_request_extended_headers(client) -> c_int {
        client.get(|options| options.preferences.extended_headers)
    }

    fn nbd_set_opt_mode(client, on: bool) -> c_int {
        client.set(|options| &mut options.negotiate, on)
    }

    fn nbd_get_opt_mode(client) -> c_int { client.get(|options| options.negotiate) }

    fn nbd_set_uri_allow_local_file(client, on: bool) -> c_int {
        client.set(|options| &mut options.uri_may_name_files, on)
    }

    fn nbd_set_strict_mode(client, flags: u32) -> c_int {
        let checks = Strict::from_bits(flags).ok_or_else(|| Failure::invalid("unknown flag"))?;
        client.handle.set_strict(checks);
        Ok(0)
    }

    fn nbd_get_strict_mode(client) -> u32 { Ok(client.handle.strict().bits()) }
}
