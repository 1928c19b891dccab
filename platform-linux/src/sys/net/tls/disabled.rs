//! Replaces the `tls` module in a build without TLS. Both types are uninhabited, so the compiler
//! removes the code that uses them, and callers need no `cfg`.

use std::path::Path;

use super::socket::Socket;
use crate::{Error, ErrorKind, RequestError, Result};

pub(crate) fn has_authorities(_directory: &Path) -> bool {
    false
}

#[derive(Debug)]
pub(crate) enum Client {}

impl Client {
    pub(crate) fn new(
        _directory: Option<&Path>,
        _host_name: Option<&str>,
        _verify_peer: bool,
    ) -> Result<Self> {
        Err(Error::new(ErrorKind::Unsupported, "this build lacks the feature nbd-tls"))
    }

    pub(crate) fn start(&self) -> Result<Session> {
        match *self {}
    }
}

#[derive(Debug)]
pub(crate) enum Session {}

impl Session {
    pub(super) fn explain(&self, _: RequestError) -> Error {
        match *self {}
    }

    pub(super) fn wants_to_send(&self) -> bool {
        match *self {}
    }

    pub(super) fn close(&mut self, _: &mut Socket) {
        match *self {}
    }

    pub(super) fn send(&mut self, _: &mut Socket, _: &[&[u8]]) -> Result<usize, RequestError> {
        match *self {}
    }

    pub(super) fn receive(
        &mut self,
        _: &mut Socket,
        _: [&mut [u8]; 2],
    ) -> Result<usize, RequestError> {
        match *self {}
    }
}
