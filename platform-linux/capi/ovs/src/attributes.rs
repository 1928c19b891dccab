//! Context attributes: which pool to use, and over which transport.

#![allow(unsafe_code, reason = "exports C functions with `no_mangle`")]

use std::env;
use std::ffi::{OsStr, OsString, c_int};
use std::net::Ipv6Addr;
use std::os::unix::ffi::OsStrExt;

use blkring::MAX_DEPTH;
use blkring::server::DEFAULT_PORT;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use crate::engine::{RECONNECT_TIMEOUT, Recovery};
use crate::ffi::{CStrArg, Errno, Result, ffi_call, ffi_status, required};

const DEFAULT_DEPTH: usize = 256;

#[derive(Clone)]
enum Transport {
    Shm,
    Tcp { host: String, port: u16 },
    Pool(OsString),
}

/// `ovs_ctx_attr_t`.
#[derive(Clone)]
pub(crate) struct Attributes {
    transport: Transport,
    network_depth: usize,
    wants_ha: bool,
}

impl Attributes {
    pub(crate) fn pool_uri(&self) -> OsString {
        match &self.transport {
            Transport::Shm => "server:".into(),
            Transport::Tcp { host, port } => {
                let tls = env::var_os("BLKRING_TLS_CERTIFICATES").filter(|it| !it.is_empty());
                let tls = tls.map(|directory| {
                    let directory = percent_encode(directory.as_bytes(), NON_ALPHANUMERIC);
                    format!("tls-certificates={directory}")
                });
                let reconnect = format!("reconnect-timeout={}s", RECONNECT_TIMEOUT.as_secs());
                let keys: Vec<_> =
                    tls.into_iter().chain(self.wants_ha.then_some(reconnect)).collect();
                format!("server://{host}:{port}?{}", keys.join("&")).into()
            }
            Transport::Pool(uri) => uri.clone(),
        }
    }

    pub(crate) fn depth(&self) -> usize {
        match self.transport {
            Transport::Tcp { .. } => self.network_depth,
            _ => DEFAULT_DEPTH,
        }
    }

    pub(crate) fn recovery(&self) -> Recovery {
        match self.transport {
            Transport::Shm if self.wants_ha => Recovery::ByWorker,
            Transport::Tcp { .. } if self.wants_ha => Recovery::ByDevice,
            _ => Recovery::None,
        }
    }
}

/// Validates a host name or address and formats it for a URI, with IPv6 addresses in brackets.
fn uri_host(host: &[u8]) -> Result<String> {
    let host = required(str::from_utf8(host).ok())?;
    if let Ok(address) = host.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        return Ok(format!("[{address}]"));
    }
    let is_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    required(is_name.then(|| host.to_owned()))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_attr_new() -> Box<Attributes> {
    Box::new(Attributes {
        transport: Transport::Shm,
        network_depth: DEFAULT_DEPTH,
        wants_ha: false,
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_attr_destroy(attributes: Option<Box<Attributes>>) -> c_int {
    ffi_call(libc::EINVAL, || required(attributes).map(|_| 0))
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_attr_set_transport(
    attributes: Option<&mut Attributes>,
    transport: CStrArg,
    host: CStrArg,
    port: c_int,
) -> c_int {
    let host = || required(host.bytes().filter(|host| !host.is_empty()));
    ffi_status(|| {
        required(attributes)?.transport = match transport.bytes() {
            None | Some(b"shm") => Transport::Shm,
            Some(b"tcp") => Transport::Tcp {
                host: uri_host(host()?)?,
                port: if port == 0 { DEFAULT_PORT } else { required(port.try_into().ok())? },
            },
            Some(b"pool") => Transport::Pool(OsStr::from_bytes(host()?).into()),
            Some(_) => return Err(Errno::INVAL),
        };
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_attr_set_network_qdepth(
    attributes: Option<&mut Attributes>,
    depth: u64,
) -> c_int {
    ffi_status(|| {
        required(attributes)?.network_depth =
            required((depth != 0).then_some(depth.min(MAX_DEPTH as u64) as usize))?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn ovs_ctx_attr_enable_ha(attributes: Option<&mut Attributes>) -> c_int {
    ffi_status(|| required(attributes).map(|attributes| attributes.wants_ha = true))
}
